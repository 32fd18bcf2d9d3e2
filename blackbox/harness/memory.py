"""Keeps a process under a memory cap, and reads how much it has used."""

import re
import resource
from pathlib import Path

MIB = 1 << 20
CAP = 512 * MIB
"""The most that a node of any test may have resident. It is half of what the chart gives a gateway."""
RESERVED = 3072 * MIB
"""Past this a process is refused memory, and aborts. The allocator reserves a GiB at a time."""


def stop_runaway(pid: int) -> None:
    resource.prlimit(pid, resource.RLIMIT_DATA, (RESERVED, RESERVED))


def peak_of(pid: int) -> int:
    """The most that the process has had resident, or 0 if it is ending."""
    found = re.search(r"VmHWM:\s+(\d+) kB", Path(f"/proc/{pid}/status").read_text())
    return int(found[1]) << 10 if found else 0
