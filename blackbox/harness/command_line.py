"""Commands that end by themselves, and what `--help` says of them."""

import os
import re
import subprocess
from collections.abc import Mapping
from pathlib import Path

from harness.cluster import MCPQ


def run_mcpq(
    *words: str | Path, env: Mapping[str, str] | None = None, binary: Path = MCPQ, cwd: Path | None = None
) -> subprocess.CompletedProcess[str]:
    """Runs a command with no variables but those given."""
    return subprocess.run(
        [binary, *words],
        cwd=cwd,
        env={"PATH": os.environ["PATH"], **(env or {})},
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        timeout=60,
    )


def grammar(usage: str) -> tuple[list[str], dict[str, bool]]:
    """From a command's help, its subcommands, and for each of its flags whether it takes a value."""
    listed = re.search(r"^Commands:\n((?:  .*\n)+)", usage, re.M)
    flags: dict[str, bool] = {}
    for short, long, value in re.findall(r"^ +(?:(-\w), )?(--[\w-]+)( <)?", usage, re.M):
        flags |= {name: bool(value) for name in (short, long) if name}
    return re.findall(r"^  (\S+)", listed[1], re.M) if listed else [], flags
