"""The set-ups in examples/, served together from a copy, and the function-calling loop."""

import json
import shutil
import subprocess
import sys

import pytest

from harness import REPOSITORY, http, wait_for
from harness.cluster import MCPQ
from tests.plain.support import Answer, call, recording, result, text
from tests.plain.terminal import terminal


@pytest.fixture(scope="module")
def examples(shared):
    ignore = shutil.ignore_patterns("shop.db*", ".*_cache")
    return shutil.copytree(REPOSITORY / "examples", shared.folder / "examples", ignore=ignore)


@pytest.fixture(scope="module")
def url(shared, examples):
    files = [f"--config={examples / name}/mcpq.yaml" for name in ["filesystem", "database", "search"]]
    with recording(lambda request: Answer.json({"asked": request.target})) as service:
        command = [MCPQ, "run", "--listen=0", "--admin-listen=0", *files]
        url = shared.spawn("run", command, {"SEARCH_URL": service.url}).expect(r"MCP endpoint: (\S+)/mcp")[1]
        wait_for("every tool", lambda: http(f"{url}/api/tools/discover").json().get("totalCount") == 8)
        yield url


def test_files_are_listed_and_read(url):
    assert "welcome.txt\n" in text(call(url, "files_list"))
    [resource] = result(url, "resources/read", uri="files://welcome.txt")["contents"]
    assert text(call(url, "files_read", path="welcome.txt")) == resource["text"]
    assert "No such file" in text(call(url, "files_read", path="--help"), failed=True)


def test_files_stay_under_the_root(url, examples):
    (examples / "filesystem/data/link").symlink_to("../mcpq.yaml")
    for path in ["../mcpq.yaml", str(examples / "README.md"), "link", ".env"]:
        assert "outside the root" in text(call(url, "files_read", path=path), failed=True)


def test_a_file_is_written_only_after_a_yes(url, examples):
    arguments, file = {"path": "new/a.txt", "content": "é\n"}, examples / "filesystem/data/new/a.txt"
    assert http(f"{url}/tools/files_write/call", {"arguments": arguments}).status == 403
    for answer, code in [("n", 3), ("y", 0)]:
        assert not file.exists()
        with terminal(examples, "call", "--url", f"{url}/mcp", "files_write", json.dumps(arguments)) as user:
            user.answer("(y/n): ", answer)
            assert user.finish() == code
    assert file.read_text() == "é\n"


def query(url, sql):
    return json.loads(text(call(url, "db_query", sql=sql)))


def test_the_database_is_described_queried_and_added_to(url):
    assert [it["name"] for it in json.loads(text(call(url, "db_schema")))["rows"]] == ["orders", "products"]
    name = "-'); DROP TABLE orders; --"
    assert json.loads(text(call(url, "db_add_product", name=name, cents=5)))["rows"] == [{"id": 4}]
    assert query(url, "SELECT * FROM products WHERE id = 4")["rows"] == [{"id": 4, "name": name, "cents": 5}]
    endless = query(url, "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n) SELECT i FROM n")
    assert (len(endless["rows"]), endless["truncated"]) == (200, True)


@pytest.mark.parametrize(
    "sql", ["DELETE FROM orders", "ATTACH 'other.db' AS other", "SELECT 1; DROP TABLE orders"]
)
def test_a_query_only_reads(url, sql):
    assert call(url, "db_query", sql=sql)["isError"]
    assert query(url, "SELECT count(*) AS n FROM orders")["rows"] == [{"n": 3}]


def test_search(url):
    hits = json.loads(text(call(url, "search_notes", query="Backups")))
    assert [hit["uri"] for hit in hits] == ["notes://backups.md", "notes://releases.md"]
    assert hits[1]["line"] in result(url, "resources/read", uri=hits[1]["uri"])["contents"][0]["text"]
    assert json.loads(text(call(url, "search_notes", query="backups zebra"))) == []
    assert call(url, "search_web", query="a&b")["structuredContent"] == {
        "asked": "/search?q=a%26b&format=json"
    }
    [message] = result(url, "prompts/get", name="search_answer", arguments={"question": "Why?"})["messages"]
    assert message["content"]["text"].endswith("Why?")


def test_the_loop_carries_a_models_calls_and_their_results(url, examples):
    def model(request):
        last = json.loads(request.body)["messages"][-1]
        function = {"name": "db_query", "arguments": '{"sql": "SELECT name FROM products WHERE id = 2"}'}
        message = {"content": None, "tool_calls": [{"id": "c1", "type": "function", "function": function}]}
        if last["role"] == "tool":
            message = {"content": json.loads(last["content"])["rows"][0]["name"]}
        choice = {"index": 0, "finish_reason": "stop", "message": {"role": "assistant", **message}}
        return Answer.json(
            {"id": "1", "object": "chat.completion", "created": 0, "model": "m", "choices": [choice]}
        )

    with recording(model) as mock:
        env = {"OPENAI_BASE_URL": mock.url, "OPENAI_API_KEY": "none", "MCPQ_BASE_URL": url}
        command = [sys.executable, examples / "function-calling/loop.py", "m", "What sells?"]
        assert subprocess.check_output(command, env=env, text=True, timeout=90) == "Mug\n"
    first, second = (json.loads(request.body) for request in mock.requests)
    assert first["tools"] == http(f"{url}/openai/tools").json()
    assert [message["role"] for message in second["messages"]] == ["user", "assistant", "tool"]
    assert second["messages"][2]["tool_call_id"] == "c1"
