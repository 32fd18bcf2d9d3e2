"""Time and peak memory of `mcpq run`, from its start until it has listed GitHub's tools. Linux only."""

import re
import statistics
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

from benchmarks import github
from harness import Cluster, rpc

RUNS = 5
MAX_SECONDS, MAX_MEGABYTES = 5, 500


@dataclass
class Load:
    tools: int
    seconds: float
    megabytes: float


def load() -> Load:
    with tempfile.TemporaryDirectory() as folder, Cluster(Path(folder)) as cluster:
        cluster.configure({"servers": {"github": github.server()}})
        began = time.monotonic()
        node = cluster.node("run")
        cluster.await_servers(node, ["github"])
        reply = rpc(f"{node.url}/mcp", "tools/list")
        seconds = time.monotonic() - began
        status = Path(f"/proc/{node.process.popen.pid}/status").read_text()
        peak = int(re.findall(r"VmHWM:\s+(\d+) kB", status)[0]) * 1024
        return Load(len(reply.json()["result"]["tools"]), seconds, peak / 1e6)


def main() -> int:
    loads = [load() for _ in range(RUNS)]
    seconds, peak = sorted(it.seconds for it in loads), max(it.megabytes for it in loads)
    print(f"{github.DESCRIPTION.stat().st_size / 1e6:.1f} MB of description, {loads[0].tools} tools")
    print(f"time: median {statistics.median(seconds):.2f} s of {RUNS}, {seconds[0]:.2f} to {seconds[-1]:.2f}")
    print(f"peak resident memory: {peak:.0f} MB")
    return int(statistics.median(seconds) > MAX_SECONDS or peak > MAX_MEGABYTES)


if __name__ == "__main__":
    sys.exit(main())
