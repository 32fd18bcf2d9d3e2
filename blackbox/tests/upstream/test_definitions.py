"""One server's malformed definition does not make the official clients reject a whole list."""

import json
import re

import pytest

from clients import Driver, PythonClient, TypeScriptClient
from clients.python import wire
from harness import rpc
from tests.access.support import call, run
from tests.upstream.listing_mock import (
    FIELDS,
    KEYS,
    PROMPTS,
    RESOURCES,
    TEMPLATES,
    TOOLS,
    Lister,
    await_lists,
    item,
    listed,
)

ABSENT = object()
OBJECT, STRING = {"type": "object"}, {"type": "string"}
ICON = {"src": "data:image/png;base64,AA=="}
ARGUMENTS = {"text": "hello"}

ANY_ITEM = {
    "description_null": {"description": None},
    "description_number": {"description": 7},
    "title_null": {"title": None},
    "title_number": {"title": 7},
    "icons_null": {"icons": None},
    "icons_object": {"icons": ICON},
    "icon_text": {"icons": [ICON["src"]]},
    "icon_without_src": {"icons": [{"mimeType": "image/png"}]},
    "icon_sizes_text": {"icons": [ICON | {"sizes": "48x48"}]},
    "icon_mime_type_null": {"icons": [ICON | {"mimeType": None}]},
    "icon_theme_unknown": {"icons": [ICON | {"theme": "sepia"}]},
    "meta_null": {"_meta": None},
    "meta_list": {"_meta": []},
}
ANY_SCHEMA = {
    "empty": {},
    "null": None,
    "untyped": {"properties": {"text": STRING}},
    "nullable": {"type": ["object", "null"], "properties": {"text": STRING}},
    "properties_null": OBJECT | {"properties": None},
    "properties_list": OBJECT | {"properties": []},
    "property_true": OBJECT | {"properties": {"text": True}},
    "property_false": OBJECT | {"properties": {"other": False}},
    "property_null": OBJECT | {"properties": {"text": None}},
    "property_text": OBJECT | {"properties": {"text": "string"}},
    "required_null": OBJECT | {"required": None},
    "required_true": OBJECT | {"required": True},
    "required_text": OBJECT | {"required": "text"},
    "required_number": OBJECT | {"required": ["text", 7]},
    "dialect_number": OBJECT | {"$schema": 7},
}
ANY_RESOURCE = {
    "name_missing": {"name": ABSENT},
    "name_null": {"name": None},
    "name_number": {"name": 7},
    "mime_type_null": {"mimeType": None},
    "annotations_null": {"annotations": None},
    "audience_text": {"annotations": {"audience": "user"}},
    "audience_unknown": {"annotations": {"audience": ["robot"]}},
    "priority_text": {"annotations": {"priority": "high"}},
    "priority_above_one": {"annotations": {"priority": 5}},
    "modified_number": {"annotations": {"lastModified": 1700000000}},
    "modified_without_zone": {"annotations": {"lastModified": "2025-01-12T15:00:58"}},
    "modified_on_no_day": {"annotations": {"lastModified": "2025-02-30T15:00:58Z"}},
}
CHANGES = {
    TOOLS: {
        **ANY_ITEM,
        **{f"input_{name}": {"inputSchema": schema} for name, schema in ANY_SCHEMA.items()},
        **{f"output_{name}": {"outputSchema": schema} for name, schema in ANY_SCHEMA.items()},
        "input_missing": {"inputSchema": ABSENT},
        "output_of_a_list": {"outputSchema": {"type": "array"}},
        "output_text": {"outputSchema": "object"},
        # The TypeScript SDK compiles each output schema as it lists.
        "output_dangling_ref": {"outputSchema": OBJECT | {"properties": {"text": {"$ref": "#/$defs/gone"}}}},
        "output_unknown_type": {"outputSchema": OBJECT | {"properties": {"text": {"type": "str"}}}},
        **{
            f"output_foreign_{n}": {"outputSchema": OBJECT | {"properties": {"text": schema}}}
            for n, schema in enumerate(
                [{"pattern": it} for it in (r"^\d{3}\-\d{4}$", "(?P<x>a)", "(?i)abc", r"\Aa\z", r"[\w-.]")]
                + [{"nullable": True}, {"enum": []}, {"id": "x", "type": "string"}]
            )
        },
        "output_broken_pattern": {"outputSchema": OBJECT | {"properties": {"text": {"pattern": "("}}}},
        "annotations_null": {"annotations": None},
        "annotations_list": {"annotations": []},
        "annotations_title_null": {"annotations": {"title": None}},
        "hint_text": {"annotations": {"readOnlyHint": "yes", "openWorldHint": False}},
        "hint_null": {"annotations": {"destructiveHint": None}},
        "execution_null": {"execution": None},
        "execution_text": {"execution": "optional"},
        "task_support_unknown": {"execution": {"taskSupport": "never"}},
    },
    PROMPTS: {
        **ANY_ITEM,
        "arguments_null": {"arguments": None},
        "arguments_object": {"arguments": {"text": STRING}},
        "argument_text": {"arguments": ["text"]},
        "argument_nameless": {"arguments": [{"description": "Has no name."}, {"name": "text"}]},
        "argument_required_text": {"arguments": [{"name": "text", "required": "yes"}]},
        "argument_required_null": {"arguments": [{"name": "text", "required": None}]},
        "argument_description_null": {"arguments": [{"name": "text", "description": None}]},
        "argument_title_number": {"arguments": [{"name": "text", "title": 7}]},
    },
    RESOURCES: {
        **ANY_ITEM,
        **ANY_RESOURCE,
        "size_null": {"size": None},
        "size_text": {"size": "large"},
        "size_fraction": {"size": 1.5},
    },
    TEMPLATES: ANY_ITEM | ANY_RESOURCE,
}
NOUNS = {TOOLS: "tool", PROMPTS: "prompt", RESOURCES: "resource", TEMPLATES: "template"}


def changed(method, name, change):
    return {key: value for key, value in item(method, name, **change).items() if value is not ABSENT}


REPAIRED = {
    f"{NOUNS[method]}_{name}": (method, changed(method, f"{NOUNS[method]}_{name}", change))
    for method, changes in CHANGES.items()
    for name, change in changes.items()
}
WITHHELD = {
    "takes_a_string": STRING,
    "takes_a_list": {"type": "array", "items": STRING},
    "takes_a_string_or_null": {"type": ["string", "null"]},
}
UNNAMED = [None, "text", [], {}, {"name": 7, "uri": 7, "uriTemplate": 7}]

DESCRIBED = {
    "title": "Caf\u00e9",
    "description": "",
    "icons": [ICON | {"mimeType": "image/png", "sizes": ["any"], "theme": "dark"}],
    "_meta": {"z": None, "a": [1.0, 1e22, 2**70]},
    "unheard-of": None,
}
ANNOTATED = {
    "mimeType": "text/plain",
    "annotations": {"priority": 1, "audience": ["user"], "lastModified": "2024-02-29T15:00:58.123+01:00"},
}
SCHEMA = {
    "required": ["z"],
    "properties": {"z": {"$ref": "#/$defs/z"}, "a": {}, "list": {"items": True, "default": None}},
    "$defs": {"z": {"type": ["number", "null"], "maximum": 1.0}},
    "additionalProperties": False,
    "type": "object",
}
SOUND = {
    TOOLS: DESCRIBED | {"inputSchema": SCHEMA, "outputSchema": SCHEMA, "annotations": {"readOnlyHint": True}},
    PROMPTS: DESCRIBED | {"arguments": [{"required": False, "name": "text", "title": "Text"}]},
    RESOURCES: DESCRIBED | ANNOTATED | {"size": 0},
    TEMPLATES: DESCRIBED | ANNOTATED,
}


def selection(method, name):
    if method in (TOOLS, PROMPTS):
        return {FIELDS[method]: [f"bad_{name}"]}
    return {"resources": [f"note://{name}/*"]}


def key_of(method, definition, prefix):
    """What /mcp lists it as."""
    return prefix + definition["name"] if method in (TOOLS, PROMPTS) else definition[KEYS[method]]


def warnings(node, name):
    return re.findall(rf"^.*WARN.*\b{name}\b.*$", node.process.output(), re.M)


def list_with(client, method):
    if method != TEMPLATES:
        return getattr(client, FIELDS[method])()
    if isinstance(client, PythonClient):
        return wire(client.portal.call(client.client.list_resource_templates))[FIELDS[method]]
    return client.send("invoke", name="listResourceTemplates")[FIELDS[method]]


@pytest.fixture(scope="module")
def node(shared):
    """Serves `bad` and `good`, and a toolset for each malformed item, so that a failure names its cause."""
    lists = {method: [*UNNAMED, item(method, "sound", **SOUND[method])] for method in FIELDS}
    lists[TOOLS] += [item(TOOLS, name, inputSchema=schema) for name, schema in WITHHELD.items()]
    for method, definition in REPAIRED.values():
        lists[method].append(definition)
    toolsets = {name: selection(method, name) for name, (method, _) in REPAIRED.items()}
    with Lister(lists) as bad, Lister() as good:
        node = run(shared, {"servers": {"bad": bad.config, "good": good.config}, "toolsets": toolsets})
        for name in ("bad", "good"):
            await_lists(f"{node.url}/servers/{name}/mcp")
        yield node


@pytest.fixture(scope="module")
def driver(shared):
    return Driver(shared)


@pytest.fixture(
    scope="module",
    params=[
        ("sdk", None),
        ("client", "2025-11-25"),
        ("client", "2026-07-28"),
        ("python", "legacy"),
        ("python", "auto"),
    ],
    ids=lambda it: "-".join(filter(None, it)),
)
def client(request, node, driver):
    (library, mode), url = request.param, f"{node.url}/mcp"
    with (
        PythonClient(url, mode) if library == "python" else TypeScriptClient(driver, library, url, [], mode)
    ) as client:
        yield client


@pytest.mark.parametrize("method", FIELDS)
def test_the_official_clients_take_the_merged_list(client, method):
    own = [item(method, "sound"), *(it for kind, it in REPAIRED.values() if kind == method)]
    expected = [key_of(method, item(method, "first"), "good_"), *(key_of(method, it, "bad_") for it in own)]
    assert sorted(it[KEYS[method]] for it in list_with(client, method)) == sorted(expected)


@pytest.mark.parametrize("name", ["tool_input_empty", "tool_output_empty", "tool_output_null"])
def test_the_official_clients_call_a_repaired_tool(client, name):
    client.tools()
    assert json.loads(client.call(f"bad_{name}", ARGUMENTS)["content"][0]["text"]) == ARGUMENTS


@pytest.mark.parametrize("name", REPAIRED)
def test_a_malformed_item_is_repaired_with_a_warning_and_can_be_used(node, driver, name):
    method, definition = REPAIRED[name]
    key = key_of(method, definition, "bad_")
    with TypeScriptClient(driver, "sdk", f"{node.url}/toolsets/{name}/mcp", []) as client:
        assert [it[KEYS[method]] for it in list_with(client, method)] == [key]
        assert warnings(node, name)
        if method == TOOLS:
            assert json.loads(client.call(key, ARGUMENTS)["content"][0]["text"]) == ARGUMENTS
        elif method == PROMPTS:
            assert client.prompt(key, ARGUMENTS)[0]["content"]["text"] == name
        else:
            uri = key.format(id=1)
            assert client.read(uri)[0]["text"] == uri


def test_a_repair_keeps_what_was_sound(node):
    url = f"{node.url}/servers/bad/mcp"
    served = {it["name"]: it for it in listed(url, TOOLS) + listed(url, PROMPTS)}
    for name in ("tool_input_untyped", "tool_input_nullable"):
        assert served[name]["inputSchema"] == OBJECT | {"properties": {"text": STRING}}
    assert list(served["tool_input_property_true"]["inputSchema"]["properties"]) == ["text"]
    assert served["tool_hint_text"]["annotations"]["openWorldHint"] is False
    assert served["prompt_argument_nameless"]["arguments"] == [{"name": "text"}]
    assert [it["name"] for it in served["prompt_argument_required_text"]["arguments"]] == ["text"]


@pytest.mark.parametrize("name", WITHHELD)
def test_a_tool_that_takes_no_object_is_withheld_with_a_warning(node, name):
    for url, tool in ((f"{node.url}/mcp", f"bad_{name}"), (f"{node.url}/servers/bad/mcp", name)):
        assert tool not in [it["name"] for it in listed(url, TOOLS)]
        assert "error" in call(url, tool).json()
    assert warnings(node, name)


@pytest.mark.parametrize("method", FIELDS)
def test_a_sound_definition_stays_byte_for_byte(node, method):
    assert (
        json.dumps(item(method, "sound", **SOUND[method])) in rpc(f"{node.url}/servers/bad/mcp", method).text
    )
    merged = rpc(f"{node.url}/mcp", method).text
    for value in SOUND[method].values():
        assert json.dumps(value) in merged
    assert warnings(node, "sound") == []
