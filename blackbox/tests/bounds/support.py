"""Measures what a piece of work costs a node in memory, and in time."""

import os
from pathlib import Path

MIB = 1 << 20


class Peak:
    def __init__(self, node):
        self.process = node.process
        self.before = self.process.peak()

    def growth(self):
        """By how much it has risen."""
        return self.process.peak() - self.before


def cpu_seconds(node, first_thread=False):
    """Unlike the time on a clock, this does not depend on what else the machine is doing."""
    pid = node.process.popen.pid
    stat = Path(f"/proc/{pid}/task/{pid}/stat" if first_thread else f"/proc/{pid}/stat").read_text()
    fields = stat.rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")
