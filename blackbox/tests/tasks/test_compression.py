"""Large responses are compressed, and streams never are."""

import gzip
import json

import pytest

from tests.tasks.support import messages, stream, text

LARGE = 100_000


@pytest.fixture(scope="module")
def url(idle_fleet):
    idle_fleet.start({"p": idle_fleet.probe("--tools", "300")})
    return idle_fleet.gateways[0].url


def call(tool, **arguments):
    params = {"name": tool, "arguments": arguments, "_meta": {"progressToken": 1}}
    return {"jsonrpc": "2.0", "id": 1, "method": "tools/call", "params": params}


@pytest.mark.parametrize(
    ("accepted", "size", "coding"),
    [
        ("gzip", LARGE, "gzip"),
        ("br, GZIP;q=0.5", LARGE, "gzip"),
        ("gzip", 1000, None),
        ("gzip;q=0", LARGE, None),
        ("br", LARGE, None),
        ("identity", LARGE, None),
    ],
)
def test_a_large_result_is_compressed_where_that_is_accepted(url, accepted, size, coding):
    with stream(f"{url}/mcp", call("p_big", bytes=size), {"Accept-Encoding": accepted}) as response:
        body = response.read()
    assert response.headers["Content-Encoding"] == coding
    if coding:
        assert len(body) < size / 10
        assert "Accept-Encoding" in response.headers.get_all("Vary")
    assert text(json.loads(gzip.decompress(body) if coding else body)["result"]) == "x" * size


def test_a_large_list_is_compressed(url):
    with stream(f"{url}/mcp/tools/list", headers={"Accept-Encoding": "gzip"}) as response:
        assert b"p_extra_00299" in gzip.decompress(response.read())


def test_a_stream_is_not_held_back(url, gate):
    headers = {"Accept-Encoding": "gzip", "Accept": "application/json, text/event-stream"}
    with stream(f"{url}/mcp", call("p_gate", file=str(gate), tag="x" * LARGE), headers) as response:
        assert response.headers["Content-Encoding"] is None
        events = messages(response)
        # The tool cannot end before this has been read.
        assert next(events)["params"]["progress"] == 1
        gate.touch()
        *_, last = events
    assert text(last["result"]) == "x" * LARGE
