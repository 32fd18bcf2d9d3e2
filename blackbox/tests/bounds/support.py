"""Puts a process under a memory cap, and reads how much it has used."""

import re
import resource
from pathlib import Path

MIB = 1 << 20


def memory_of(node, field):
    status = Path(f"/proc/{node.process.popen.pid}/status").read_text()
    return int(re.search(rf"{field}:\s+(\d+) kB", status)[1]) << 10


class Capped:
    """From now on the process aborts rather than take much more memory."""

    def __init__(self, node):
        self.node, pid = node, node.process.popen.pid
        # The allocator reserves address space a GiB at a time.
        cap = memory_of(node, "VmSize") + 1536 * MIB
        resource.prlimit(pid, resource.RLIMIT_AS, (cap, cap))
        self.before = memory_of(node, "VmHWM")

    def growth(self):
        """By how much its peak has risen."""
        return memory_of(self.node, "VmHWM") - self.before
