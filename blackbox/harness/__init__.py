"""Starts real processes on loopback for a test, and ends them after it."""

from harness.cluster import Cluster, Node
from harness.process import BLACKBOX, REPOSITORY, Process, free_port, wait_for
from harness.requests import Reply, http, rpc

__all__ = [
    "BLACKBOX",
    "REPOSITORY",
    "Cluster",
    "Node",
    "Process",
    "Reply",
    "free_port",
    "http",
    "rpc",
    "wait_for",
]
