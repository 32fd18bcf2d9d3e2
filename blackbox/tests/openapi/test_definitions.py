"""Names, annotations, schemas and filters, and descriptions that are odd or come from a URL."""

import json

import pytest
from jsonschema import Draft202012Validator

from tests.openapi.support import Response, body, describe, fields, operation, parameter, serve

PETS = describe(
    {
        "/pets": {
            "get": operation("listPets", tags=["pets"], summary="List pets", description="All of them."),
            "post": operation("pets/add", tags=["pets"], deprecated=True, summary="Add"),
        },
        "/pets/{id}": {
            "get": {},
            "put": operation("9f86d081884c7d659a2feaa0c55ad015"),
            "patch": operation("edit"),
            "delete": operation("remove", tags=["pets", "admin"]),
        },
        "/orders": {"get": operation("orders", tags=["Online store"])},
    }
)
YAML = """
openapi: 3.0.3
servers: [{url: ../v2}]
x-shared: &shared {in: query, schema: {type: string, enum: [yes, no, 2024-01-01, "007"]}}
paths:
  /it:
    get:
      operationId: get
      parameters: [{<<: *shared, name: q}]
      responses: {200: {description: Fine, content: {text/csv: {}}}}
"""


def ref(name):
    return {"$ref": f"#/components/schemas/{name}"}


def odd(api):
    schemas = {f"L{n}": fields(**{key: ref(f"L{n + 1}") for key in "abcdefgh"}) for n in range(30)}
    schemas["Tree"] = fields(name={"type": "string"}, children={"type": "array", "items": ref("Tree")})
    schemas["Loop"] = ref("Loop")
    schemas["Old"] = fields(
        colour={"type": "string", "enum": ["red"], "nullable": True},
        tree={"allOf": [ref("Tree")], "nullable": True},
        size={"type": "number", "minimum": 0, "exclusiveMinimum": True},
        sloppy={"type": "text", "required": True, "pattern": "(", "minLength": "1", "enum": []},
    )
    schemas["Outside"] = fields(far={"$ref": f"{api.url}/outside.json"})
    paths = {
        f"/{name}": {"post": operation(name, requestBody=body("application/json", ref(name)))}
        for name in ["L0", "Tree", "Loop", "Old", "Outside"]
    }
    paths["/far"] = {"get": operation("far", {"$ref": f"{api.url}/outside.json"})}
    paths["/elsewhere"] = {"$ref": f"{api.url}/outside.json"}
    paths["/dangling"] = {"get": operation("dangling", {"$ref": "#/components/parameters/Gone"})}
    paths["/misplaced"] = {"get": operation("misplaced", parameter("astray", "somewhere"))}
    paths["/twins"] = {"get": operation("twin"), "post": operation("twin")}
    paths["/long"] = {method: operation("long" * 20 + method) for method in ["get", "post"]}
    paths["/sloppy"] = {"get": operation("sloppy", 7, parameter("q", "query", schema="string"), tags=3)}
    return describe(paths, components={"schemas": schemas})


@pytest.fixture(scope="module")
def gateway(tmp_path_factory, api):
    paths = {"/it": {"get": operation("get")}}
    variables = {"port": {"default": str(api.server_port)}, "version": {"default": "v3"}}
    fetched = {
        "relative": YAML,
        "variables": json.dumps(
            describe(paths, servers=[{"url": "http://127.0.0.1:{port}/{version}", "variables": variables}])
        ),
        "swagger": json.dumps(describe(paths, swagger="2.0", basePath="/v1")),
        "unsaid": "\ufeff" + json.dumps(describe(paths)),
    }
    for name, text in fetched.items():
        api.reply(f"/docs/spec/{name}", Response(body=text.encode()))
    servers = {
        **{name: {"openapi": f"{api.url}/docs/spec/{name}"} for name in fetched},
        "pets": {"openapi": PETS},
        "tags": {"openapi": PETS, "tags": ["admin", "Online*"]},
        "paths": {"openapi": PETS, "paths": ["/pets*"], "tags": ["pets"]},
        "names": {"openapi": PETS, "include": ["*ets*"], "exclude": ["*_by_id"]},
        "grouped": {"openapi": PETS, "group_by_tag": True, "paths": ["/orders", "/pets"]},
        "odd": {"openapi": odd(api)},
    }
    with serve(tmp_path_factory.mktemp("definitions"), api, servers) as gateway:
        assert {it.target for it in api.requests} == {f"/docs/spec/{name}" for name in fetched}
        yield gateway


@pytest.mark.parametrize(
    ("server", "names"),
    [
        ("pets", "listPets pets_add get_pets_by_id put_pets_by_id edit remove orders"),
        ("tags", "remove orders"),
        ("paths", "listPets pets_add remove"),
        ("names", "listPets pets_add"),
        ("grouped", "pets_listPets pets_pets_add Online_store_orders"),
    ],
)
def test_names_and_filters(gateway, server, names):
    assert set(gateway.tools(server)) == set(names.split())


@pytest.mark.parametrize("server", ["tags", "names"])
def test_what_is_filtered_out_cannot_be_called(gateway, server):
    assert "error" in gateway.call(server, "edit", {"id": "1"})
    assert gateway.api.requests == []


@pytest.mark.parametrize(
    ("tool", "description", "hints"),
    [
        ("listPets", "List pets\n\nAll of them.", {"readOnlyHint", "idempotentHint"}),
        ("pets_add", "Deprecated. Add", set()),
        ("put_pets_by_id", "PUT /pets/{id}", {"idempotentHint", "destructiveHint"}),
        ("edit", "PATCH /pets/{id}", {"destructiveHint"}),
        ("remove", "DELETE /pets/{id}", {"idempotentHint", "destructiveHint"}),
    ],
)
def test_descriptions_and_annotations(gateway, tool, description, hints):
    definition = gateway.tools("pets")[tool]
    assert definition["description"] == description
    assert {hint for hint, holds in definition["annotations"].items() if holds} == hints


def test_names_that_clash_or_are_too_long_become_distinct(gateway):
    for start in ["twin", "long"]:
        names = [name for name in gateway.tools("odd") if name.startswith(start)]
        assert sorted(gateway.sent("odd", name).method for name in names) == ["GET", "POST"]
        assert max(map(len, names)) <= 64


def test_an_odd_operation_is_reported_and_costs_only_itself(gateway):
    tools = gateway.tools("odd")
    assert {"L0", "Tree", "Loop", "Old", "Outside", "sloppy"} <= set(tools)
    assert not {"far", "dangling"} & set(tools)
    for left_out in ["GET /far", "GET /dangling", "/elsewhere"]:
        gateway.node.process.expect(f"left out.*{left_out}")


def test_a_parameter_in_no_known_place_is_reported(gateway):
    assert "astray" in gateway.node.process.output()


def test_cycles_and_explosions_give_valid_schemas_of_bounded_size(gateway):
    for tool in gateway.tools("odd").values():
        Draft202012Validator.check_schema(tool["inputSchema"])
        assert "$ref" not in json.dumps(tool)
        assert len(json.dumps(tool)) < 100_000
    tree = {"children": [{"children": [{"name": "leaf"}]}]}
    assert json.loads(gateway.sent("odd", "Tree", tree).body) == tree


def test_keywords_of_openapi_3_0_keep_their_meaning(gateway):
    accepts = Draft202012Validator(gateway.tools("odd")["Old"]["inputSchema"]).is_valid
    assert accepts({"colour": None, "tree": None, "size": 0.5, "sloppy": 1})
    assert not any(map(accepts, [{"colour": "blue"}, {"tree": 1}, {"size": 0}]))


@pytest.mark.parametrize(
    ("server", "target"),
    [("relative", "/docs/v2/it"), ("variables", "/v3/it"), ("swagger", "/v1/it"), ("unsaid", "/it")],
)
def test_a_fetched_description_says_where_the_api_is(gateway, server, target):
    assert gateway.sent(server, "get").target == target


def test_yaml_has_merges_and_numeric_keys_and_keeps_words_as_text(gateway):
    schema = gateway.tools("relative")["get"]["inputSchema"]
    assert schema["properties"]["q"]["enum"] == ["yes", "no", "2024-01-01", "007"]
    assert gateway.sent("relative", "get").headers["Accept"] == "text/csv"
