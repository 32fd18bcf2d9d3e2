"""An untidy answer is read where its meaning is plain, and otherwise ends its call at once."""

import json

import pytest

from tests.access.support import Stream, call, message, reason_of, session, text_of
from tests.upstream.network_fixtures import serve as serve
from tests.upstream.network_fixtures import without_proxies as without_proxies
from tests.upstream.network_servers import endpoint, start
from tests.upstream.scripted_server import Scripted, child, error_of, new_tag, works

JSON, EVENTS, BOM = "application/json", "text/event-stream", "\ufeff"
TEXT = 'é }{ "] \\ data: x'
RESULT = json.dumps({"content": [{"type": "text", "text": TEXT}]}, ensure_ascii=False)
ANSWER = f'{{"jsonrpc": "2.0", "id": <id>, "result": {RESULT}}}'
INDENTED = f'{{\n  "jsonrpc": "2.0",\n  "id": <id>,\n  "result": {RESULT}\n}}'
STRAY = '{"jsonrpc": "2.0", "id": 987654, "result": {"content": [{"type": "text", "text": "stray"}]}}'
NOTICE = '{"jsonrpc": "2.0", "method": "notifications/message", "params": {"level": "info", "data": "note"}}'
PROGRESS = (
    '{"jsonrpc": "2.0", "method": "notifications/progress", "params": {"progressToken": <id>, "progress": 1}}'
)


def event(data):
    return "event: message\n" + "".join(f"data: {line}\n" for line in data.split("\n")) + "\n"


BODIES = {
    "lines of JSON": (JSON, f"{NOTICE}\n{ANSWER}\n"),
    "lines with CRLF and blanks": (JSON, f"\r\n{NOTICE}\r\n\r\n{ANSWER}\r\n"),
    "lines under their own type": ("application/x-ndjson", f"{NOTICE}\n{ANSWER}\n"),
    "values run together": (JSON, NOTICE + ANSWER + NOTICE),
    "indented values": (JSON, f"{NOTICE}\n{INDENTED}"),
    "an array": (JSON, f"[{NOTICE}, {ANSWER}]"),
    "the answer twice": (JSON, ANSWER + ANSWER),
    "another id's response first": (JSON, f"{STRAY}\n{ANSWER}\n"),
    "a log record first": (JSON, f'{{"level": "info", "id": 3}}\n{ANSWER}'),
    "a byte order mark": (JSON, BOM + ANSWER),
    "text before": (JSON, f"Warning: deprecated call\n{ANSWER}"),
    "text between and after": (JSON, f"{NOTICE}\nit's done\n{ANSWER}\nbye"),
    "JSON as text": ("text/plain", ANSWER),
    "JSON without a type": ([], ANSWER),
    "JSON as events": (EVENTS, ANSWER),
    "events as JSON": (JSON, event(NOTICE) + event(ANSWER)),
    "events as text": ("text/plain", f": hello\n\n{event(ANSWER)}"),
    "an event of several lines as JSON": (JSON, event(INDENTED)),
    "events after a byte order mark": (EVENTS, f"{BOM}data: {ANSWER}\n\n"),
    "an event without its blank line": (EVENTS, f"data: {ANSWER}"),
    "an event with two values": (EVENTS, event(NOTICE + ANSWER)),
    "an event that is no JSON first": (EVENTS, event("keep-alive") + event(ANSWER)),
}
LINES = {
    "a line of text first": f"Loading [1/3] {{\n{ANSWER}",
    "a log record first": f'{{"level": "info", "id": <id>}}\n{ANSWER}',
    "text before": f"Working...{ANSWER}",
    "a tag before": f"[INFO] {ANSWER}",
    "colours around": f"\x1b[0m{ANSWER}\x1b[0m",
    "text after": f"{ANSWER} done",
    "indented over several lines": "{\n  " + ANSWER[1:-1].replace(', "', ',\n  "') + "\n}",
    "a response with a string for its id first": STRAY.replace("987654", '"zz"') + ANSWER,
    "a byte order mark": BOM + ANSWER,
    "a carriage return": f"{ANSWER}\r",
    "values run together": NOTICE + ANSWER,
    "another id's response first": STRAY + ANSWER,
    "a copy of the request first": f'got {{"jsonrpc": "2.0", "id": <id>, "method": "tools/call"}}\n{ANSWER}',
}
DAMAGED = {
    "NaN": '{"jsonrpc": "2.0", "id": <id>, "result": {"content": [], "structuredContent": {"x": NaN}}}',
    "Infinity, with the id last": '{"result": {"x": -Infinity}, "jsonrpc": "2.0", "id": <id>}',
    "NaN after a byte order mark": BOM + '{"jsonrpc": "2.0", "id": <id>, "result": {"x": NaN}}',
    "cut short": '{"jsonrpc": "2.0", "id": <id>, "result": {"content": [{"type": "te',
    "a raw tab in a string": '{"jsonrpc": "2.0", "id": <id>, "result": {"x": "a\tb"}}',
    "neither result nor error": '{"jsonrpc": "2.0", "id": <id>}',
}
NO_ANSWERS = {
    "nothing": (JSON, ""),
    "an empty stream": (EVENTS, ""),
    "a web page": ("text/html", "<html><style>p { color: red }</style><p>Sign in</p></html>"),
    "other JSON": (JSON, '{"status": "ok"}'),
    "null": (JSON, "null"),
    "an empty array": (JSON, "[]"),
    "only a notification": (JSON, NOTICE),
    "a stream of only a notification": (EVENTS, event(NOTICE)),
}


def cases(table):
    return [pytest.param(value, id=name) for name, value in table.items()]


@pytest.fixture(scope="module")
def servers(serve):
    return {kind: serve(Scripted(kind)) for kind in ["http", "stateless", "sse"]}


@pytest.fixture(scope="module")
def urls(shared, servers):
    """A call that waits in vain ends with `timeout`, which no test here accepts."""
    config = {kind: server.config for kind, server in servers.items()} | {"stdio": child()}
    limits = {"timeout": "10s", "breaker": {"failures": 1000}}
    node = start(shared, {kind: it | limits for kind, it in config.items()})
    return {kind: endpoint(node, kind) for kind in config}


def assert_lost(reply):
    assert reason_of(reply) == "outcome_unknown", reply.text
    assert error_of(reply)["data"]["may_have_run"]


@pytest.mark.parametrize("framing", ["with a length", "chunked", "bytewise"])
@pytest.mark.parametrize("body", cases(BODIES))
def test_an_untidy_body_is_read(urls, body, framing):
    assert text_of(call(urls["http"], "write", type=body[0], say=body[1], framing=framing)) == TEXT


@pytest.mark.parametrize("name", ["lines of JSON", "a byte order mark", "events as JSON"])
@pytest.mark.parametrize("kind", ["http", "stateless"])
def test_an_answer_is_read_though_its_body_stays_open(urls, kind, name):
    type, body = BODIES[name]
    assert text_of(call(urls[kind], "write", type=type, say=body, framing="left open")) == TEXT


@pytest.mark.parametrize("framing", ["with a length", "chunked"])
def test_progress_among_lines_of_json_reaches_the_caller(urls, framing):
    arguments = {"say": f"{PROGRESS}\n{ANSWER}\n", "framing": framing}
    request = message(
        "tools/call", {"name": "write", "arguments": arguments, "_meta": {"progressToken": "p"}}
    )
    with Stream(urls["http"], session(urls["http"], {}), request) as stream:
        progress, answer = [json.loads(it["data"]) for it in stream.events() if it.get("data")]
    assert progress["params"] == {"progressToken": "p", "progress": 1}
    assert answer["result"]["content"][0]["text"] == TEXT


def test_an_error_among_lines_of_json_is_passed_on(urls):
    error = {"code": -32050, "message": "No such invoice"}
    body = f'{NOTICE}\n{{"jsonrpc": "2.0", "id": <id>, "error": {json.dumps(error)}}}\n'
    assert error_of(call(urls["http"], "write", say=body)) == error


@pytest.mark.parametrize("output", cases(LINES))
def test_a_response_amid_noise_on_stdio_is_read(urls, output):
    assert text_of(call(urls["stdio"], "write", say=output)) == TEXT
    assert works(urls["stdio"])


@pytest.mark.parametrize("name", ["a byte order mark", "values run together", "another id's response first"])
def test_an_untidy_event_on_http_with_sse_is_read(urls, name):
    assert text_of(call(urls["sse"], "write", say=LINES[name])) == TEXT


@pytest.mark.parametrize("kind", ["http", "stateless", "sse", "stdio"])
@pytest.mark.parametrize("response", cases(DAMAGED))
def test_a_response_that_cannot_be_read_ends_its_call_and_no_other(urls, kind, response):
    assert_lost(call(urls[kind], "write", say=response))
    assert works(urls[kind])


@pytest.mark.parametrize("response", cases(DAMAGED))
def test_it_ends_the_call_though_its_stream_stays_open(urls, response):
    assert_lost(call(urls["http"], "write", type=EVENTS, say=event(response), framing="left open"))


def test_it_ends_the_call_though_its_lines_of_json_stay_open(urls):
    assert_lost(call(urls["http"], "write", say=f"{NOTICE}\n{DAMAGED['NaN']}\n", framing="left open"))


@pytest.mark.parametrize("framing", ["with a length", "chunked"])
@pytest.mark.parametrize("body", cases(NO_ANSWERS))
def test_a_body_without_a_response_ends_the_call_which_is_not_sent_again(urls, servers, body, framing):
    tag = new_tag()
    assert_lost(call(urls["http"], "write", tag=tag, type=body[0], say=body[1], framing=framing))
    assert len(servers["http"].tries(tag)) == 1


@pytest.mark.parametrize("status", [202, 204])
def test_a_call_that_is_only_acknowledged_ends(urls, status):
    assert_lost(call(urls["http"], "write", tag=new_tag(), refuse={"status": status}))


def test_a_response_with_another_id_does_not_leave_the_call_waiting(urls):
    reply = call(urls["http"], "write", say=STRAY)
    assert reason_of(reply) == "outcome_unknown" or text_of(reply) == "stray"


def test_an_unreadable_answer_keeps_the_session(urls, servers):
    for kind in ["http", "sse"]:
        before = servers[kind].handshakes
        assert_lost(call(urls[kind], "write", say=DAMAGED["NaN"]))
        assert works(urls[kind])
        assert servers[kind].handshakes == before
