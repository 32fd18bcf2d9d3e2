"""Traces as a collector receives them, and the ids in logs."""

import json
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest
from opentelemetry.proto.collector.trace.v1.trace_service_pb2 import ExportTraceServiceRequest
from opentelemetry.proto.trace.v1.trace_pb2 import Span, Status

from harness import wait_for
from tests.operations.support import call, start, text_of

TRACE, CALLER = "5ca1ab1e" * 4, "0ddba11c0ffee000"
CONTEXT = {"traceparent": f"00-{TRACE}-{CALLER}-01", "tracestate": "vendor=1"}
PRIVATE = "a-private-argument"


class Export(BaseHTTPRequestHandler):
    def do_POST(self):
        assert (self.path, self.headers["Content-Type"]) == ("/v1/traces", "application/x-protobuf")
        body = self.rfile.read(int(self.headers["Content-Length"]))
        for group in ExportTraceServiceRequest.FromString(body).resource_spans:
            service = attributes(group.resource)["service.name"]
            self.server.spans += [(service, span) for scope in group.scope_spans for span in scope.spans]
        self.send_response(200)
        self.send_header("Content-Length", "0")
        self.end_headers()

    def log_message(self, *_):
        pass


class Collector(ThreadingHTTPServer):
    def __init__(self):
        super().__init__(("127.0.0.1", 0), Export)
        self.spans = []
        self.env = {
            "OTEL_EXPORTER_OTLP_ENDPOINT": f"http://127.0.0.1:{self.server_port}",
            "OTEL_BSP_SCHEDULE_DELAY": "50",
        }

    def chain(self):
        """The spans of the gateway, the queue and the worker, each the only child of the one before."""

        def of_trace():
            return [(service, span) for service, span in self.spans if span.trace_id.hex() == TRACE]

        wait_for("three spans", lambda: len(of_trace()) >= 3)
        chain, parent = [], CALLER
        for expected in ["mcpq-gateway", "mcpq-worker", "mcpq-worker"]:
            [(service, span)] = [it for it in of_trace() if it[1].parent_span_id.hex() == parent]
            assert service == expected
            chain.append(span)
            parent = span.span_id.hex()
        return chain


@pytest.fixture
def collector():
    with Collector() as collector:
        threading.Thread(target=collector.serve_forever, args=[0.02]).start()
        yield collector
        collector.shutdown()


def attributes(holder):
    return {it.key: getattr(it.value, it.value.WhichOneof("value")) for it in holder.attributes}


def gateway_for(cluster, transport="stdio", **settings):
    probe = cluster.stdio_server("probe") if transport == "stdio" else cluster.http_server("probe")
    _, [gateway] = start(cluster, {"servers": {"probe": probe}}, **settings)
    return gateway


@pytest.mark.parametrize("carrier", ["headers", "meta"])
def test_one_trace_runs_from_the_client_into_the_server(cluster, collector, carrier):
    gateway = gateway_for(cluster, env=collector.env)
    received = json.loads(text_of(call(gateway.url, "probe_request", {"tag": PRIVATE}, **{carrier: CONTEXT})))
    served, _, sent = chain = collector.chain()

    assert [(span.name, span.kind) for span in chain] == [
        ("tools/call request", Span.SPAN_KIND_SERVER),
        ("queue probe", Span.SPAN_KIND_CONSUMER),
        ("tools/call request", Span.SPAN_KIND_CLIENT),
    ]
    assert received["params"]["_meta"]["traceparent"] == f"00-{TRACE}-{sent.span_id.hex()}-01"
    assert received["params"]["_meta"]["tracestate"] == CONTEXT["tracestate"]
    for span in [served, sent]:
        found = attributes(span)
        assert found["mcp.method.name"] == "tools/call"
        assert (found["gen_ai.operation.name"], found["gen_ai.tool.name"]) == ("execute_tool", "request")
        assert found["mcp.protocol.version"] and found["mcpq.call.id"] == attributes(served)["mcpq.call.id"]
        assert "error.type" not in found and span.status.code == Status.STATUS_CODE_UNSET
    assert attributes(served)["jsonrpc.request.id"] == "1"
    assert PRIVATE not in str(collector.spans)


def test_meta_wins_over_the_header_and_an_http_server_gets_a_header(cluster, collector):
    gateway = gateway_for(cluster, "http", env=collector.env)
    other = {"traceparent": f"00-{'1' * 32}-{'2' * 16}-01"}
    received = json.loads(text_of(call(gateway.url, "probe_headers", headers=other, meta=CONTEXT)))
    assert received["traceparent"] == f"00-{TRACE}-{collector.chain()[-1].span_id.hex()}-01"


def test_conventions_for_a_json_rpc_error(cluster, collector):
    call(gateway_for(cluster, env=collector.env).url, "probe_fail", meta=CONTEXT)
    served, _, sent = collector.chain()
    for span in [served, sent]:
        assert span.status.code == Status.STATUS_CODE_ERROR
        assert [attributes(span).get(key) for key in ["error.type", "rpc.response.status_code"]] == [
            "1234"
        ] * 2


def test_conventions_for_the_request_to_the_server(cluster, collector):
    gateway = gateway_for(cluster, env=collector.env)
    received = json.loads(text_of(call(gateway.url, "probe_request", meta=CONTEXT)))
    sent = attributes(collector.chain()[-1])
    assert (sent.get("jsonrpc.request.id"), sent.get("network.transport")) == (str(received["id"]), "pipe")


def test_the_callers_context_is_passed_on_with_export_off(cluster):
    url = gateway_for(cluster, "http").url
    for carrier in ["headers", "meta"]:
        request = json.loads(text_of(call(url, "probe_request", **{carrier: CONTEXT})))
        assert CONTEXT.items() <= request["params"]["_meta"].items()
        assert (
            CONTEXT.items() <= json.loads(text_of(call(url, "probe_headers", **{carrier: CONTEXT}))).items()
        )
    assert "traceparent" not in text_of(call(url, "probe_request"))


def test_json_logs_carry_ids_and_no_arguments(cluster):
    config = {"servers": {"probe": cluster.stdio_server("probe") | {"env": {"TOKEN": "a-secret"}}}}
    worker, [gateway] = start(cluster, config, flags=["--log-format", "json", "--log", "debug"])
    headers = CONTEXT | {"Cookie": "a-secret"}
    assert text_of(call(gateway.url, "probe_echo", {"text": PRIVATE}, headers)) == PRIVATE
    call(gateway.url, "probe_sleep", {"ms": PRIVATE})
    call(gateway.url, "probe_crash", {"tag": PRIVATE}, headers)

    def traced(node):
        assert node.process.terminate() == 0
        output = node.process.output()
        assert PRIVATE not in output and "a-secret" not in output
        # The bound addresses are on standard output, which the harness keeps in the same file.
        lines = [line for line in output.splitlines() if not line.startswith(("MCP endpoint: ", "Admin: "))]
        return [record for record in map(json.loads, lines) if record.get("trace_id") == TRACE]

    echoed, crashed = traced(gateway)
    assert echoed["call"] != crashed["call"]
    assert crashed["call"] in [record["call"] for record in traced(worker)]
    assert (echoed["tool"], echoed["outcome"], echoed["level"]) == ("echo", "ok", "DEBUG")
    assert (crashed["tool"], crashed["outcome"], crashed["level"]) == ("crash", "outcome_unknown", "WARN")
