apiVersion: v2
name: mcpq
description: MCP servers behind one URL, with stateless gateways, Redis queues and worker pools
type: application
version: 0.1.0
appVersion: 0.1.0
