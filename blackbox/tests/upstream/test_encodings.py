"""Compressed answers are decoded, within `limits.max_result`, and damaged ones end their call."""

import gzip
import json
import threading
import zlib

import pytest

from tests.access.support import Stream, call, message, reason_of, text_of
from tests.upstream.network_fixtures import serve as serve
from tests.upstream.network_fixtures import without_proxies as without_proxies
from tests.upstream.network_servers import (
    EVENT_STREAM,
    Server,
    arguments_of,
    declared,
    endpoint,
    is_failure,
    message_of,
    sent,
    start,
)

TEXT = " ".join(f"é{n}" for n in range(20_000))
MAX_RESULT = 1 << 20
FORMS = ["json", "events", "api"]


def members(data):
    return gzip.compress(data[: len(data) // 2]) + gzip.compress(data[len(data) // 2 :])


def brotli(data):
    """Meta-blocks that are stored as they are, which needs no library."""
    blocks = [data[at : at + 65536] for at in range(0, len(data), 65536)]
    # The first header follows one bit for the size of the window.
    heads = [((len(block) - 1) << 3 | 1 << 19) << (n == 0) for n, block in enumerate(blocks)]
    return b"".join(head.to_bytes(3, "little") + it for head, it in zip(heads, blocks, strict=True)) + b"\x03"


def halved(data):
    return data[: len(data) // 2]


# Each is a Content-Encoding, and what makes the body.
SOUND = {
    "identity": ("identity", bytes),
    "gzip": ("gzip", gzip.compress),
    "capitals": ("GZIP", gzip.compress),
    "x-gzip": ("x-gzip", gzip.compress),
    "members": ("gzip", members),
    "zlib": ("deflate", zlib.compress),
    "raw": ("deflate", lambda data: zlib.compress(data, wbits=-15)),
}
UNREADABLE = {
    "truncated": ("gzip", lambda data: halved(gzip.compress(data))),
    "truncated-zlib": ("deflate", lambda data: halved(zlib.compress(data))),
    "br": ("br", brotli),
}
UNCHECKED = {
    "no-trailer": ("gzip", lambda data: gzip.compress(data)[:-8]),
    "wrong-checksum": ("gzip", lambda data: gzip.compress(data)[:-8] + bytes(4) + gzip.compress(data)[-4:]),
}
STREAMED = {"gzip": ("gzip", 31), "zlib": ("deflate", 15), "raw": ("deflate", -15)}


def event(data):
    return f"event: message\ndata: {json.dumps(data)}\n\n".encode()


def result(request, text):
    content = [{"type": "text", "text": text}]
    return {"jsonrpc": "2.0", "id": message_of(request)["id"], "result": {"content": content}}


def dribbled(data):
    """Splits the header and the trailer into single bytes."""
    yield from (bytes([byte]) for byte in data[:12])
    yield data[12:-12]
    yield from (bytes([byte]) for byte in data[-12:])


class Compressing(Server):
    """Answers in the `form` and `coding` that a call's arguments, or the query at `/text`, ask for."""

    def __init__(self):
        super().__init__()
        self.proceed = threading.Event()

    def answer(self, request):
        asked = {"form": "api", **request.query} if request.path == "/text" else arguments_of(request)
        if not asked:
            return super().answer(request)
        if asked["form"] == "progress":
            name, window = STREAMED[asked["coding"]]
            return 200, self.progress(request, window), EVENT_STREAM | {"Content-Encoding": name}
        text = "a" * 8 * MAX_RESULT if asked["how"] == "huge" else TEXT
        match asked["form"]:
            case "json":
                data, headers = json.dumps(result(request, text)).encode(), {}
            case "events":
                data, headers = event(result(request, text)), EVENT_STREAM
            case "api":
                data, headers = text.encode(), {"Content-Type": "text/plain; charset=utf-8"}
        name, encode = (SOUND | UNREADABLE | UNCHECKED)[asked["coding"]]
        body = dribbled(encode(data)) if asked["how"] == "dribbled" else encode(data)
        return 200, body, headers | {"Content-Encoding": name}

    def progress(self, request, window):
        """Reports progress, and holds the stream open until it is told to proceed."""
        params = {"progressToken": message_of(request)["params"]["_meta"]["progressToken"], "progress": 1}
        report = event({"jsonrpc": "2.0", "method": "notifications/progress", "params": params})
        compressor = zlib.compressobj(wbits=window)
        yield compressor.compress(report) + compressor.flush(zlib.Z_SYNC_FLUSH)
        text = "after the progress was seen" if self.proceed.wait(10) else "after a wait in vain"
        yield compressor.compress(event(result(request, text))) + compressor.flush()


class Zealous(Server):
    """Labels every answer as gzip, even one with no body."""

    def answer(self, request):
        status, body, headers = super().answer(request)
        return (
            status,
            body and gzip.compress(json.dumps(body).encode()),
            headers | {"Content-Encoding": "gzip"},
        )


@pytest.fixture(scope="module")
def server(serve):
    return serve(Compressing())


@pytest.fixture(scope="module")
def node(shared, serve, server):
    zealous = serve(Zealous())
    patient = {"retries": 0, "timeout": "20s", "breaker": {"failures": 1000}}
    servers = {
        "mcp": server.config | patient,
        "api": {"tools": {"text": declared(server.url + "/text?coding={coding}&how={how}")}} | patient,
        "zealous-mcp": zealous.config,
        "zealous-openapi": zealous.openapi,
    }
    return start(shared, servers, limits={"max_result": "1MiB"})


@pytest.fixture
def ask(node):
    def ask(form, coding, how="whole"):
        if form == "api":
            return call(endpoint(node, "api"), "text", coding=coding, how=how)
        return call(endpoint(node, "mcp"), "headers", form=form, coding=coding, how=how)

    return ask


def assert_decoded(reply):
    assert not is_failure(reply), reply.text[:500]
    is_intact = reply.json()["result"]["content"][0].get("text") == TEXT
    assert is_intact, reply.text[:500]


@pytest.mark.parametrize("coding", SOUND)
@pytest.mark.parametrize("form", FORMS)
def test_an_answer_is_decoded(ask, form, coding):
    assert_decoded(ask(form, coding))


@pytest.mark.parametrize("coding", ["members", "zlib", "raw"])
@pytest.mark.parametrize("form", FORMS)
def test_it_may_come_in_chunks_of_any_size(ask, form, coding):
    assert_decoded(ask(form, coding, "dribbled"))


@pytest.mark.parametrize("name", ["zealous-mcp", "zealous-openapi"])
def test_handshakes_lists_and_descriptions_are_decoded_too(node, name):
    assert "host" in sent(node, name)


@pytest.mark.parametrize("coding", STREAMED)
def test_progress_arrives_while_a_compressed_stream_is_open(node, server, coding):
    arguments = {"form": "progress", "coding": coding}
    body = message("tools/call", {"name": "headers", "arguments": arguments, "_meta": {"progressToken": "p"}})
    server.proceed.clear()
    with Stream(endpoint(node, "mcp"), {}, body) as stream:
        first = next((it["data"] for it in stream.events() if it.get("data")), "")
        server.proceed.set()
        assert "notifications/progress" in first
        assert "after the progress was seen" in stream.until('"id"')["data"]


@pytest.mark.parametrize("coding", ["gzip", "raw"])
@pytest.mark.parametrize("form", FORMS)
def test_the_limit_is_on_what_a_body_inflates_to(ask, form, coding):
    assert reason_of(ask(form, coding, "huge")) == "too_large"
    assert_decoded(ask(form, coding))


def assert_ended(reply):
    assert is_failure(reply), reply.text[:500]
    assert reason_of(reply) != "timeout"


@pytest.mark.parametrize("coding", UNREADABLE)
@pytest.mark.parametrize("form", FORMS)
def test_an_unreadable_body_ends_its_call_and_no_other(ask, form, coding):
    assert_ended(ask(form, coding))
    assert text_of(ask(form, "identity")) == TEXT


@pytest.mark.parametrize("coding", UNCHECKED)
def test_a_text_that_its_checksum_does_not_vouch_for_is_not_passed_on(ask, coding):
    assert_ended(ask("api", coding))
