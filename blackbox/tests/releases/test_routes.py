"""Each route that the release serves is answered in the same way."""

import itertools
import json
import re
from http.client import HTTPConnection
from urllib.parse import urlsplit

import pytest
from jsonschema import Draft202012Validator

from harness import http
from tests.access.support import JWT
from tests.releases.builds import NEW, assert_kept
from tests.releases.schemas import admitted, narrowed, resolve
from tests.releases.support import Deployment
from tests.tasks.support import AUTH, bearer

NAME = "probe"
"""The name of the server, of a toolset, and of a tool that needs no arguments."""
BASES = ["", f"/servers/{NAME}", f"/toolsets/{NAME}"]


@pytest.fixture(scope="module")
def listeners(old, tmp_path_factory):
    """For each build, the base URL of each listener. The two share nothing."""
    with (
        Deployment(tmp_path_factory.mktemp("old"), old) as one,
        Deployment(tmp_path_factory.mktemp("new"), old) as other,
    ):
        found = {}
        for build, deployment in [(old, one), (NEW, other)]:
            deployment.prepare(
                {NAME: deployment.probe("--tool", NAME) | {"prefix": ""}},
                auth=AUTH | {"jwt": JWT},
                toolsets={NAME: {"tools": ["*"]}},
                audit={"file": "audit.jsonl"},
            )
            worker, gateway = deployment.add_worker(build), deployment.add_gateway(build)
            found[build] = {"main": gateway.url, "admin": gateway.admin, "worker's admin": worker.admin}
        yield found


def described(listeners, build):
    return http(f"{listeners[build]['main']}/openapi.json", headers=bearer()).json()


def operations(document):
    for path, methods in document["paths"].items():
        for method, operation in methods.items():
            yield method.upper(), path, operation


def members(value, path=""):
    """The path of each member of a JSON value, down to the first list."""
    inner = value.items() if isinstance(value, dict) else []
    return {it for key, child in inner for it in {f"{path}.{key}", *members(child, f"{path}.{key}")}}


def outline(base, method, path):
    """The status, the media type and, unless it is a stream, the body of the answer to an empty request."""
    connection = HTTPConnection(urlsplit(base).netloc, timeout=30)
    try:
        headers = {"Content-Type": "application/json", "Accept": "application/json, text/event-stream"}
        connection.request(method, path, "{}" if method == "POST" else None, headers | bearer())
        response = connection.getresponse()
        media = response.headers.get_content_type()
        body = b"" if media == "text/event-stream" else response.read()
        return response.status, media, body
    finally:
        connection.close()


def named_paths(release):
    """Whatever looks like a path in the release's manual, or in its declarations of routes."""
    manual = "".join(page.text for page in release.pages())
    found = re.findall(r"(?:`|`(?:GET|POST|DELETE) |:\d{4})(/[\w./{}-]*)", manual)
    for source in release.source.glob("*/src/**/*.rs"):
        found += re.findall(r'(?:\.route\(\s*|^\s*\()"(/[\w./{}-]*)"', source.read_text(), re.M)
    return set(found)


def test_every_path_that_the_release_names_and_serves_is_answered_alike(old, listeners):
    named = named_paths(old) | set(described(listeners, old)["paths"])
    ids = "0" * 32
    paths = {
        base + re.sub(r"\{\w+\}", NAME, it.replace("{id}", ids)) for it in named for base in [*BASES, "/api"]
    }

    def facts(request, answer):
        status, media, body = answer
        shape = members(json.loads(body)) if media == "application/json" and body else set()
        return {(*request, it) for it in [status, media, *shape]}

    expected, got = set(), set()
    for listener, method in itertools.product(listeners[old], ["GET", "POST", "DELETE"]):
        unrouted = {it: outline(listeners[it][listener], method, "/no/such/route") for it in listeners}
        served = 0
        for path in sorted(paths):
            answer = outline(listeners[old][listener], method, path)
            if answer != unrouted[old] and answer[0] != 405:
                served += 1
                expected |= facts((listener, method, path), answer)
                if (answer := outline(listeners[NEW][listener], method, path)) != unrouted[NEW]:
                    got |= facts((listener, method, path), answer)
        assert served or method != "GET", f"no route was found on the {listener} listener"
    assert_kept(expected, got)


def least(document, schema):
    """The smallest value that a schema admits, with the tool's name for any text."""
    schema = resolve(document, schema)
    if "anyOf" in schema:
        return least(document, schema["anyOf"][0])
    if schema.get("type") == "object":
        return {key: least(document, schema["properties"][key]) for key in schema.get("required", [])}
    return schema.get("const", [] if schema.get("type") == "array" else NAME)


@pytest.mark.parametrize("base", BASES)
def test_every_described_operation_succeeds_as_the_release_describes_it(old, listeners, base):
    document, url = described(listeners, old), listeners[NEW]["main"] + base
    assert document["paths"]
    for method, path, operation in operations(document):
        task = http(f"{url}/tools/{NAME}/tasks", {}, bearer()).json()["taskId"] if "{id}" in path else None
        request = operation.get("requestBody", {}).get("content", {}).get("application/json")
        body = request and least(document, request["schema"])
        reply = http(url + path.format(name=NAME, id=task), body, bearer(), method)

        assert str(reply.status) in operation["responses"], f"{method} {path}: {reply.status} {reply.text}"
        media = reply.headers.get_content_type()
        schema = operation["responses"][str(reply.status)]["content"][media]["schema"]
        validator = Draft202012Validator(schema | {"components": document["components"]})
        validator.validate(reply.json() if media == "application/json" else reply.text)


def test_the_description_keeps_every_operation_and_all_that_it_takes(old, listeners):
    def requests(build):
        """One schema, with a key for each operation, and under it one for its body and each parameter."""
        document, keys = described(listeners, build), {}
        for method, path, operation in operations(document):
            parameters = operation.get("parameters", [])
            inputs = {f"{it['in']} {it['name']}": it["schema"] for it in parameters}
            bodies = operation.get("requestBody", {}).get("content", {})
            inputs |= {media: it["schema"] for media, it in bodies.items()}
            required = [f"{it['in']} {it['name']}" for it in parameters if it.get("required")]
            keys[f"{method} {path} {operation['operationId']}"] = {"properties": inputs, "required": required}
        assert keys
        return {"properties": keys, "components": document["components"]}

    assert_kept(admitted(requests(old)), admitted(requests(NEW)))
    assert narrowed(requests(old), requests(NEW)) == []
