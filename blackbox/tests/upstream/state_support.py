"""The server that keeps state, and streams that are read in the background."""

import contextlib
import copy
import os
import socket
import sys
import threading
from http.client import HTTPException
from pathlib import Path
from urllib.parse import urlsplit

from harness import wait_for
from tests.access.support import Stream, stateless
from tests.upstream.instance_support import Session, messages

PATIENCE = 15
EVERY_LIST = {f"{kind}ListChanged": True for kind in ("tools", "prompts", "resources")}


def state_server(*flags, **settings):
    program = Path(__file__).with_name("state_server.py")
    return {"command": sys.executable, "args": ["-IS", str(program), *map(str, flags)], **settings}


def is_running(pid):
    try:
        os.kill(int(pid), 0)
    except ProcessLookupError:
        return False
    return True


def at(gateway, client):
    """The same client, and any session of it, at another gateway."""
    moved = copy.copy(client)
    moved.url = gateway.url + urlsplit(client.url).path
    return moved


def reason(response):
    return response.get("error", {}).get("data", {}).get("reason")


class Listener:
    """Keeps the messages of a stream in `heard`. Use it in a `with`."""

    def __init__(self, url, headers, body=None):
        self.stream, self.heard = Stream(url, headers, body), []
        assert self.stream.status == 200, self.stream.response.read()
        self.reader = threading.Thread(target=self.read, daemon=True)
        self.reader.start()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        with contextlib.suppress(OSError):
            self.stream.connection.sock.shutdown(socket.SHUT_RDWR)
        self.reader.join()
        self.stream.__exit__()

    def read(self):
        with contextlib.suppress(OSError, HTTPException):
            for message in messages(self.stream):
                self.heard.append(message)

    def of(self, method):
        """The parameters of each such notification so far."""
        return [it.get("params", {}) for it in list(self.heard) if it.get("method") == method]

    def expect(self, method, count=1):
        wait_for(f"{count} of {method}", lambda: len(self.of(method)) >= count, PATIENCE)
        return self.of(method)

    def response(self):
        return wait_for("a response", lambda: next((it for it in self.heard if "method" not in it), None))


def listen(client, uris=()):
    """The client's stream, in the manner of its era, with subscriptions to `uris`."""
    if isinstance(client, Session):
        for uri in uris:
            client.ask("resources/subscribe", uri=uri)
        return Listener(client.url, client.headers)
    wanted = EVERY_LIST | ({"resourceSubscriptions": list(uris)} if uris else {})
    body, headers = stateless("subscriptions/listen", {"notifications": wanted})
    listener = Listener(client.url, headers | client.headers, body)
    listener.expect("notifications/subscriptions/acknowledged")
    return listener
