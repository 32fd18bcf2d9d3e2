"""What search saves on the list of GitHub's tools, and how often it finds the right one."""

import tempfile
from pathlib import Path

from benchmarks import github
from harness import Cluster, rpc

QUERIES = ["github-queries.tsv", "github-queries-held-out.tsv"]
RANKS = [1, 5, 10, 20]


def labelled(file: str) -> dict[str, set[str]]:
    """Each query, with the operations that answer it."""
    lines = Path(__file__).with_name(file).read_text().splitlines()
    rows = [line.split("\t") for line in lines if not line.startswith("#")]
    return {query: set(answers.split()) for query, answers in rows}


def tool_name(operation: str) -> str:
    return operation.replace("/", "_")


def measure(url: str) -> None:
    searched = f"{url}/toolsets/found/mcp"
    whole, short = (rpc(it, "tools/list") for it in [f"{url}/mcp", searched])
    names = {tool["name"] for tool in whole.json()["result"]["tools"]}
    sizes = [len(it.text.encode()) for it in [whole, short]]
    print(f"tools/list: {sizes[0]} bytes for {len(names)} tools, {sizes[1]} bytes with search")
    for file in QUERIES:
        print(f"\n{file}")
        report_recall(searched, names, labelled(file))


def report_recall(searched: str, names: set[str], queries: dict[str, set[str]]) -> None:
    found = dict.fromkeys(RANKS, 0)
    for query, operations in queries.items():
        right = set(map(tool_name, operations))
        if not right <= names:
            raise SystemExit(f"no tool is named {right - names}")
        params = {"name": "search_tools", "arguments": {"query": query, "limit": max(RANKS)}}
        result = rpc(searched, "tools/call", params).json()["result"]
        hits = [hit["name"] for hit in result["structuredContent"]["tools"]]
        for rank in RANKS:
            found[rank] += bool(right & set(hits[:rank]))
        if not right & set(hits[:5]):
            print(f"missed: {query!r} gave {', '.join(hits[:2])}")
    for rank, count in found.items():
        print(f"top {rank}: {count} of {len(queries)} model-labelled queries ({count / len(queries):.0%})")


def main() -> None:
    with tempfile.TemporaryDirectory() as folder, Cluster(Path(folder)) as cluster:
        servers = {"github": {**github.server(), "prefix": ""}}
        cluster.configure({"servers": servers, "toolsets": {"found": {"search": True}}})
        node = cluster.node("run")
        cluster.await_servers(node, ["github"])
        measure(node.url)


if __name__ == "__main__":
    main()
