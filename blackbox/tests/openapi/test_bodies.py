"""The exact request for each type of body."""

import base64
import json
from email import message_from_bytes

import pytest

from tests.openapi.support import body, describe, fields, operation, parameter, serve

FORM, MULTIPART, JSON = "application/x-www-form-urlencoded", "multipart/form-data", "application/json"
STRING, FILE = {"type": "string"}, {"type": "string", "format": "binary"}
BYTES = b"\x89\x00\xff\r\n"
ENCODED = base64.b64encode(BYTES).decode()
BASE = {"$ref": "#/components/schemas/Base"}
WIDE = fields(**{f"f{n}": fields(**{f"g{m}": STRING for m in range(50)}) for n in range(50)})

BODIES = {
    "json": body(JSON, fields(id=STRING, name={**STRING, "nullable": True}, made={"readOnly": True})),
    "optional": {**body(JSON, fields(name=STRING)), "required": False},
    "list": body(JSON, {"type": "array", "items": STRING}),
    "open": body(JSON, {**fields(name=STRING), "additionalProperties": True}),
    "either": body(JSON, {"oneOf": [fields(a=STRING), fields(b=STRING)]}),
    "merged": body(JSON, {"allOf": [BASE, fields(b=STRING)]}),
    "extended": body(JSON, {**BASE, **fields(b=STRING)}),
    "wide": body(JSON, {"allOf": [WIDE, fields(a=STRING, b=STRING)]}),
    "patch": body("application/merge-patch+json", fields(name=STRING)),
    "choice": {"content": {"application/xml": {}, JSON: {"schema": fields(name=STRING)}}},
    "form": body(
        FORM,
        fields(name=STRING, tags={}, ids={}, meta={}),
        encoding={"ids": {"explode": False}, "meta": {"style": "deepObject"}},
    ),
    "multipart": body(
        MULTIPART,
        fields(note=STRING, meta={"type": "object"}, photo=FILE, more={"type": "array", "items": FILE}),
        encoding={"photo": {"contentType": "image/png"}},
    ),
    "upload": body(MULTIPART, fields(file={**STRING, "contentMediaType": "application/octet-stream"})),
    "text": body("text/plain", STRING),
    "xml": body("application/xml", fields(name=STRING)),
    "binary": body("application/octet-stream", FILE),
    "image": {"content": {"image/png": {}}},
}


@pytest.fixture(scope="module")
def gateway(tmp_path_factory, api):
    paths = {
        f"/{name}": {"post": operation(name, parameter("id", "query"), requestBody=declared)}
        for name, declared in BODIES.items()
    }
    note = {"name": "note", "in": "formData", "type": "string"}
    old = {
        "/json": {"put": operation("json", parameter("pet", "body", schema=fields(name=STRING)))},
        "/form": {"post": operation("form", note)},
        "/file": {"post": operation("file", note, {"name": "file", "in": "formData", "type": "file"})},
    }
    components = {"schemas": {"Base": fields(a=STRING)}}
    servers = {
        "api": {"openapi": describe(paths, openapi="3.1.0", components=components)},
        "old": {"openapi": describe(old, swagger="2.0")},
    }
    with serve(tmp_path_factory.mktemp("bodies"), api, servers) as gateway:
        yield gateway


def parts(request):
    message = message_from_bytes(
        f"Content-Type: {request.headers['Content-Type']}\r\n\r\n".encode() + request.body
    )
    assert (message.get_content_type(), message.defects) == (MULTIPART, [])
    return [
        (
            it.get_param("name", header="Content-Disposition"),
            it.get_filename(),
            it["Content-Type"],
            it.get_payload(decode=True),
        )
        for it in message.get_payload()
    ]


@pytest.mark.parametrize(
    ("tool", "arguments", "media_type", "expected"),
    [
        ("json", {"name": None, "made": 1, "extra": 2}, JSON, b'{"name":null}'),
        ("json", {}, JSON, b"{}"),
        ("optional", {}, None, b""),
        ("list", {"body": ["a"]}, JSON, b'["a"]'),
        ("open", {"body": {"any": 1}}, JSON, b'{"any": 1}'),
        ("either", {"body": {"b": "x"}}, JSON, b'{"b": "x"}'),
        ("patch", {"name": "x"}, "application/merge-patch+json", b'{"name":"x"}'),
        ("choice", {"name": "x"}, JSON, b'{"name":"x"}'),
        ("form", {"name": "a b&c"}, FORM, b"name=a%20b%26c"),
        ("form", {"tags": ["a", "b"]}, FORM, b"tags=a&tags=b"),
        ("form", {"ids": [1, 2]}, FORM, b"ids=1,2"),
        ("form", {"meta": {"k": "v"}, "name": "x"}, FORM, b"meta%5Bk%5D=v&name=x"),
        ("text", {"body": "é\n"}, "text/plain", "é\n".encode()),
        ("xml", {"body": "<a/>"}, "application/xml", b"<a/>"),
        ("binary", {"body": ENCODED}, "application/octet-stream", BYTES),
        ("image", {"body": ENCODED}, "image/png", BYTES),
    ],
)
def test_a_body(gateway, tool, arguments, media_type, expected):
    request = gateway.sent("api", tool, arguments)
    assert (request.method, request.target) == ("POST", f"/{tool}")
    assert (request.headers["Content-Type"], request.body) == (media_type, expected)
    assert request.headers["Content-Length"] == str(len(expected))


@pytest.mark.parametrize("tool", ["merged", "extended", "wide"])
def test_a_composed_body_has_the_fields_of_every_part(gateway, tool):
    assert json.loads(gateway.sent("api", tool, {"a": "1", "b": "2"}).body) == {"a": "1", "b": "2"}


def test_a_field_named_like_a_parameter_is_an_argument_of_its_own(gateway):
    request = gateway.sent("api", "json", {"id": "1", "body_id": "2"})
    assert (request.target, request.body) == ("/json?id=1", b'{"id":"2"}')


def test_multipart_has_its_files_last(gateway):
    arguments = {"note": "a\r\n--b", "meta": {"k": 1}, "photo": ENCODED, "more": ["YQ==", "Yg=="]}
    assert parts(gateway.sent("api", "multipart", arguments)) == [
        ("meta", None, JSON, b'{"k": 1}'),
        ("note", None, None, b"a\r\n--b"),
        ("more", "more", "application/octet-stream", b"a"),
        ("more", "more", "application/octet-stream", b"b"),
        ("photo", "photo", "image/png", BYTES),
    ]


def test_a_string_with_a_binary_media_type_is_a_file(gateway):
    request = gateway.sent("api", "upload", {"file": ENCODED})
    assert parts(request) == [("file", "file", "application/octet-stream", BYTES)]


def test_a_file_that_is_not_base64_is_refused(gateway):
    result = gateway.call("api", "multipart", {"photo": "not Base64!"})["result"]
    assert (result["isError"], result["content"][0]["text"]) == (True, "photo must be Base64")
    assert gateway.api.requests == []


def test_swagger_bodies(gateway):
    request = gateway.sent("old", "json", {"name": "x"})
    assert (request.method, request.headers["Content-Type"], request.body) == ("PUT", JSON, b'{"name":"x"}')
    request = gateway.sent("old", "form", {"note": "a b"})
    assert (request.headers["Content-Type"], request.body) == (FORM, b"note=a%20b")
    assert parts(gateway.sent("old", "file", {"note": "x", "file": ENCODED})) == [
        ("note", None, None, b"x"),
        ("file", "file", "application/octet-stream", BYTES),
    ]
