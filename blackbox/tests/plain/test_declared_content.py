"""Prompts, resources from files, and templates over folders."""

import base64
import os

import pytest

from harness import rpc
from tests.plain.support import result, serve

PNG = b"\x89PNG\r\n\x1a\n\0\xff"
FILES = {
    "about.md": b"# About\n",
    "logo.png": PNG,
    "secret.txt": b"TOP SECRET",
    "docs-private/secret.txt": b"TOP SECRET",
    "docs/.env": b"TOP SECRET",
    "docs/.git/config": b"TOP SECRET",
    "docs/a.txt": b"a",
    "docs/app.ts": b"export const a = 1;\n",
    "docs/data.json": b'{\n  "a": 1\n}\n',
    "docs/sub/é 100%#?.txt": b"odd",
}
LINKS = {
    "docs/inside.txt": "a.txt",
    "docs/out.txt": "../secret.txt",
    "docs/up": "..",
    "docs/sibling": "../docs-private",
    "docs/hidden.txt": ".env",
    "docs/loop": "loop",
}


@pytest.fixture(scope="module")
def url(shared):
    for name, content in FILES.items():
        (shared.folder / name).parent.mkdir(exist_ok=True, parents=True)
        (shared.folder / name).write_bytes(content)
    for name, target in LINKS.items():
        (shared.folder / name).symlink_to(target)
    os.mkfifo(shared.folder / "docs/pipe")
    review = {
        "description": "Reviews code.",
        "arguments": {"code": "The code.", "tone": {"default": "kind"}, "note": {"required": False}},
        "template": 'Be {tone}{note} about {code} in {language}. Answer {"ok": true}, not {{code}}.',
    }
    server = {
        "prompts": {"review": review},
        "resources": [
            {"uri": "site://about", "file": "about.md", "description": "About us."},
            {"uri": "site://logo", "file": "logo.png", "name": "Logo"},
        ],
        "templates": [{"uri": "docs://{+path}", "folder": "docs"}],
    }
    return serve(shared, {"servers": {"site": server}, "limits": {"max_result": "64KiB"}})


def read(url, uri):
    [contents] = result(url, "resources/read", uri=uri)["contents"]
    assert contents["uri"] == uri
    return contents


def test_a_prompt_lists_its_arguments(url):
    [prompt] = result(url, "prompts/list")["prompts"]
    assert (prompt["name"], prompt["description"]) == ("site_review", "Reviews code.")
    required = {it["name"]: it["required"] for it in prompt["arguments"]}
    assert required == {"code": True, "language": True, "tone": False, "note": False}


def test_a_prompt_is_filled_once(url):
    got = result(url, "prompts/get", name="site_review", arguments={"code": "{tone}", "language": "C"})
    text = 'Be kind about {tone} in C. Answer {"ok": true}, not {code}.'
    assert got["messages"] == [{"role": "user", "content": {"type": "text", "text": text}}]


def test_a_prompt_names_the_missing_argument(url):
    error = rpc(f"{url}/mcp", "prompts/get", {"name": "site_review", "arguments": {"code": ""}}).json()[
        "error"
    ]
    assert error["code"] == -32602
    assert "language" in error["message"]


def test_files_are_text_or_binary(url):
    assert read(url, "site://about") == {
        "uri": "site://about",
        "mimeType": "text/markdown",
        "text": "# About\n",
    }
    blob = base64.b64encode(PNG).decode()
    assert read(url, "site://logo") == {"uri": "site://logo", "mimeType": "image/png", "blob": blob}
    assert read(url, "docs://data.json")["text"] == FILES["docs/data.json"].decode()


def test_source_code_is_text(url):
    assert read(url, "docs://app.ts").get("text") == FILES["docs/app.ts"].decode()


def test_the_listing_has_just_what_can_be_read(url):
    listed = {it["name"]: it["uri"] for it in result(url, "resources/list")["resources"]}
    odd = "sub/é 100%#?.txt"
    assert set(listed) == {"about.md", "Logo", "a.txt", "app.ts", "data.json", "inside.txt", odd}
    assert read(url, listed[odd])["text"] == "odd"
    assert read(url, listed["inside.txt"])["text"] == "a"
    [template] = result(url, "resources/templates/list")["resourceTemplates"]
    assert (template["uriTemplate"], template["name"]) == ("docs://{+path}", "docs")


def test_files_are_read_when_asked_for_and_within_the_limit(url, shared):
    file = shared.folder / "docs/new.txt"
    try:
        file.write_text("new")
        assert read(url, "docs://new.txt")["text"] == "new"
        file.write_text("x" * 70_000)
        error = rpc(f"{url}/mcp", "resources/read", {"uri": "docs://new.txt"}).json()["error"]
        assert error["data"]["reason"] == "too_large"
    finally:
        file.unlink()


@pytest.mark.parametrize(
    "path",
    [
        *["../secret.txt", "sub/../../secret.txt", "../docs-private/secret.txt", "..\\secret.txt"],
        *["%2e%2e/secret.txt", "%2E%2E%2Fsecret.txt", "%252e%252e%252fsecret.txt", "%c0%ae%c0%ae/secret.txt"],
        *["FOLDER/secret.txt", "/FOLDER/secret.txt", "%2FFOLDER/secret.txt", "a.txt%00", "a.txt\0"],
        *["out.txt", "up/secret.txt", "sibling/secret.txt", "hidden.txt", "loop"],
        *[".env", "%2eenv", ".git/config", "pipe", "sub", "absent.txt"],
    ],
)
def test_there_is_no_way_out_of_a_folder(url, shared, path):
    uri = "docs://" + path.replace("FOLDER", str(shared.folder))
    for endpoint in ["/mcp", "/servers/site/mcp"]:
        assert rpc(url + endpoint, "resources/read", {"uri": uri}).json()["error"]["code"] == -32002
