"""The official clients and the Inspector, on the reference servers."""

import base64
import json
import uuid

import pytest

from clients import ClientError, PythonClient, TypeScriptClient
from harness import wait_for

# The library, the last segment of the URL, and the revision that they must settle on. `sdk` does not tell it.
CLIENTS = [
    ("sdk", "mcp", None),
    ("sdk", "sse", None),
    ("client", "mcp", "2026-07-28"),
    ("client", "sse", "2025-11-25"),
    ("python-auto", "mcp", "2026-07-28"),
    ("python-auto", "sse", "2025-11-25"),
    ("python-legacy", "mcp", "2025-11-25"),
    ("python-legacy", "sse", "2025-11-25"),
]


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    return tmp_path_factory.mktemp("files").resolve()


@pytest.fixture(scope="module")
def servers(files):
    return {
        "everything": {"command": "mcp-server-everything", "args": ["stdio"]},
        "files": {"command": "mcp-server-filesystem", "args": [str(files)]},
        "time": {"command": "mcp-server-time", "args": ["--local-timezone", "UTC"]},
    }


@pytest.fixture(params=CLIENTS, ids=lambda it: f"{it[0]}-{it[1]}")
def flavour(request):
    return request.param


@pytest.fixture(params=["merged", "own"])
def connect(request, base, driver, flavour):
    """Connects to where a server is. Gives the client, and the prefix of the server's names there."""
    library, transport, _ = flavour

    def connect(server):
        path, prefix = ("", f"{server}_") if request.param == "merged" else (f"/servers/{server}", "")
        url = f"{base}{path}/{transport}"
        if library.startswith("python-"):
            return PythonClient(url, library.removeprefix("python-")), prefix
        return TypeScriptClient(driver, library, url, ["sampling"]), prefix

    return connect


def text(result):
    assert not result.get("isError"), result
    return result["content"][0]["text"]


def test_tools_are_listed_and_called(connect, flavour):
    client, prefix = connect("everything")
    with client:
        assert client.revision == flavour[2]
        tools = {tool["name"]: tool for tool in client.tools()}
        assert tools[f"{prefix}get-sum"]["inputSchema"]["required"] == ["a", "b"]
        assert text(client.call(f"{prefix}get-sum", {"a": 2, "b": 40})) == "The sum of 2 and 40 is 42."
        assert text(client.call(f"{prefix}echo", {"message": "żółw\n🐢"})) == "Echo: żółw\n🐢"
        [image] = [
            it for it in client.call(f"{prefix}get-tiny-image", {})["content"] if it["type"] == "image"
        ]
        assert base64.b64decode(image["data"]).startswith(b"\x89PNG")


def test_progress_arrives_in_order(connect):
    client, prefix = connect("everything")
    with client:
        result = client.call(f"{prefix}trigger-long-running-operation", {"duration": 0.09, "steps": 3}, "p")
        assert text(result) == "Long running operation completed. Duration: 0.09 seconds, Steps: 3."
        wait_for("the last report", lambda: (3, 3) in client.progress())
        assert client.progress() == [(1, 3), (2, 3), (3, 3)]


def test_sampling_reaches_the_caller(connect):
    client, prefix = connect("everything")
    with client:
        result = text(client.call(f"{prefix}trigger-sampling-request", {"prompt": "a haiku"}))
    answer = json.loads(result[result.index("{") :])
    assert answer["model"] == "parrot"
    assert answer["content"]["text"] == "sampled Resource trigger-sampling-request context: a haiku"


def test_resources_are_listed_and_read(connect):
    client, _ = connect("everything")
    uri = "demo://resource/static/document/architecture.md"
    with client:
        assert uri in [resource["uri"] for resource in client.resources()]
        [listed] = client.read(uri)
        [templated] = client.read("demo://resource/dynamic/text/7")
    assert (listed["uri"], listed["mimeType"]) == (uri, "text/markdown")
    assert listed["text"].startswith("# Everything Server")
    assert templated["text"].startswith("Resource 7: ")


def test_prompts_are_listed_and_filled_in(connect):
    client, prefix = connect("everything")
    with client:
        assert f"{prefix}args-prompt" in [prompt["name"] for prompt in client.prompts()]
        messages = client.prompt(f"{prefix}args-prompt", {"city": "Oslo"})
    assert messages == [{"role": "user", "content": {"type": "text", "text": "What's weather in Oslo?"}}]


def test_files_are_written_and_read(connect, files):
    client, prefix = connect("files")
    path, content = files / f"{uuid.uuid4()}.txt", "één regel\n" * 20_000
    with client:
        text(client.call(f"{prefix}write_file", {"path": str(path), "content": content}))
        assert path.read_text(encoding="utf-8") == content
        result = client.call(f"{prefix}read_text_file", {"path": str(path)})
        assert (text(result), result["structuredContent"]) == (content, {"content": content})
        missing = client.call(f"{prefix}read_text_file", {"path": str(files / "missing")})
    assert missing["isError"] is True
    assert "ENOENT" in missing["content"][0]["text"]


def test_a_time_is_converted(connect):
    client, prefix = connect("time")
    arguments = {"source_timezone": "UTC", "time": "12:00", "target_timezone": "Asia/Tokyo"}
    with client:
        converted = json.loads(text(client.call(f"{prefix}convert_time", arguments)))
    assert converted["target"]["datetime"].endswith("T21:00:00+09:00")


def test_a_server_without_resources_takes_no_subscription(base, driver):
    url, uri = f"{base}/servers/time/mcp", "note://any"
    with TypeScriptClient(driver, "client", url, [], "2026-07-28") as client:
        wanted = {"toolsListChanged": True, "resourceSubscriptions": [uri]}
        assert client.send("listen", filter=wanted) == {"toolsListChanged": True}
    with TypeScriptClient(driver, "client", url, [], "2025-11-25") as client:
        with pytest.raises(ClientError, match="Method not found"):
            client.send("invoke", name="subscribeResource", params={"uri": uri})


@pytest.mark.parametrize(
    ("path", "tool"),
    [("/mcp", "everything_get-sum"), ("/sse", "everything_get-sum"), ("/servers/everything/mcp", "get-sum")],
)
def test_the_inspector_connects_and_calls(fleet, base, tmp_path, path, tool):
    flags = ["--method", "tools/call", "--tool-name", tool, "--tool-arg", "a=2", "b=40"]
    inspector = fleet.spawn(
        "inspector", ["mcp-inspector", "--cli", base + path, *flags], {"HOME": str(tmp_path)}
    )
    assert inspector.popen.wait(90) == 0, inspector.output()
    assert text(json.loads(inspector.output())) == "The sum of 2 and 40 is 42."
