"""`mcpq new openapi`."""

import json
import subprocess

import pytest

from harness.cluster import MCPQ
from tests.openapi.support import Response, describe, operation, parameter

PATHS = {
    "/pets": {"get": operation("listPets", tags=["pets"], summary="List the pets")},
    "/pets/{id}": {"get": operation("getPet", parameter("id", "path"), tags=["pets"])},
    "/orders": {"get": operation("listOrders", tags=["store"])},
}


@pytest.fixture
def mcpq(tmp_path):
    (tmp_path / "my spec.json").write_text(json.dumps(describe(PATHS, servers=[{"url": "/v1"}])))
    return lambda *words: subprocess.run(
        [MCPQ, *words], cwd=tmp_path, capture_output=True, text=True, input=""
    )


@pytest.fixture
def new(mcpq, api):
    return lambda *flags: mcpq("new", "openapi", "my spec.json", "--base-url", api.url, *flags)


def names(done):
    assert done.returncode == 0, done.stderr
    return {line.split()[0] for line in done.stdout.splitlines()[1:]}


def test_a_preview_lists_what_is_picked_and_writes_nothing(new, tmp_path):
    assert names(new()) == {"listPets", "getPet", "listOrders"}
    assert names(new("--tag", "pets", "--pick", "list*")) == {"listPets"}
    assert [it.name for it in tmp_path.iterdir()] == ["my spec.json"]


def test_an_operation_is_tried(new, api):
    api.reply("/pets/7", Response(body=b'{"name":"Rex"}'), Response(404))
    done = new("--try", "getPet", '{"id":7}')
    assert (done.returncode, done.stdout) == (0, '{"name":"Rex"}\n')
    assert new("--try", "getPet", '{"id":7}').returncode == 1


def test_the_written_file_serves_what_was_picked_and_is_never_overwritten(new, mcpq, tmp_path):
    assert new("--name", "shop", "--pick", "getPet,listOrders", "--write").returncode == 0
    assert new("--name", "shop", "--write").returncode != 0
    assert names(mcpq("tools", "--config", "shop.yaml")) == {"shop_getPet", "shop_listOrders"}


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (None, "bad.json"),
        ('{"openapi": "3.0.0", ', "neither JSON nor YAML"),
        ('{"name": "other"}', "no OpenAPI description"),
        (json.dumps(describe(PATHS)), "base_url"),
    ],
    ids=["missing", "cut short", "something else", "no server"],
)
def test_a_description_that_cannot_work_is_explained(mcpq, tmp_path, content, cause):
    if content:
        (tmp_path / "bad.json").write_text(content)
    done = mcpq("new", "openapi", "bad.json", "--write")
    assert done.returncode != 0
    assert cause in done.stderr
    assert not (tmp_path / "api.yaml").exists()


def test_a_url_that_gives_no_description_is_explained(mcpq, api):
    api.reply("/gone.json", Response(404))
    done = mcpq("new", "openapi", f"{api.url}/gone.json")
    assert done.returncode != 0
    assert "HTTP 404" in done.stderr
