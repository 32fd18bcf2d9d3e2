"""An MCP server on loopback that gives whatever links it is asked for, and signs what it reads."""

import json

from harness import wait_for
from tests.upstream.listing_mock import PROMPTS, RESOURCES, TEMPLATES, TOOLS, Lister, Refusal, item, items


def link(uri):
    return {"type": "resource_link", "uri": uri, "name": "it"}


def embedded(uri):
    return {"type": "resource", "resource": {"uri": uri, "text": "embedded"}}


def resource(uri):
    return {"name": "it", "uri": uri}


class Site(Lister):
    """Each tool answers with its arguments as the result. A read gives the server's name and the URI."""

    def __init__(self, name, uris=(), templates=(), pages=None, **capabilities):
        apps = [
            item(TOOLS, tool, _meta={"ui": {"resourceUri": uri}, "ui/resourceUri": uri})
            for tool, uri in (pages or {}).items()
        ]
        super().__init__(
            {
                TOOLS: items(TOOLS, "give", "give_as_task", "give_cached") + apps,
                PROMPTS: items(PROMPTS, "give"),
                RESOURCES: [resource(uri) for uri in uris],
                TEMPLATES: [{"name": "it", "uriTemplate": it} for it in templates],
            }
        )
        self.name = name
        self.capabilities = {"tools": {}, "prompts": {}, **capabilities}
        self.config |= {"era": "handshake", "tasks": ["give_as_task"]}
        self.config |= {"cache": {"tools": ["give_cached"], "ttl": "10m", "shared": True}}

    def result(self, method, params):
        match method:
            case "initialize":
                return super().result(method, params) | {"capabilities": self.capabilities}
            case "tools/call":
                return params["arguments"]
            case "prompts/get":
                uri = params["arguments"]["uri"]
                return {"messages": [{"role": "user", "content": it(uri)} for it in (link, embedded)]}
            case "resources/read":
                return {"contents": [{"uri": params["uri"], "text": f"{self.name} {params['uri']}"}]}
            case "resources/subscribe" | "resources/unsubscribe":
                return {}
            case "completion/complete" if "completions" in self.capabilities:
                return {"completion": {"values": [self.name, params["ref"].get("uri", "")]}}
            case "completion/complete":
                raise Refusal(code=-32601)
        return super().result(method, params)

    def uris_in(self, method):
        return [json.loads(it.body)["params"]["uri"] for it in self.asked(method)]

    def create(self, uri):
        self.lists[RESOURCES].append(resource(uri))
        self.announce(RESOURCES)

    def delete(self, uri):
        self.lists[RESOURCES].remove(resource(uri))
        self.announce(RESOURCES)

    def update(self, uri):
        notice = {"jsonrpc": "2.0", "method": "notifications/resources/updated", "params": {"uri": uri}}
        for notices in list(wait_for("mcpq to listen", lambda: self.streams)):
            notices.put(notice)
