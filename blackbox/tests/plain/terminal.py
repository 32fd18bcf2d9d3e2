"""mcpq on a pseudo-terminal, with a test as the person at it."""

import contextlib
import os
import pty
import subprocess
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from harness import wait_for
from harness.cluster import MCPQ
from tests.plain.support import ENVIRONMENT


@dataclass
class Terminal:
    process: subprocess.Popen[bytes]
    device: int
    shown: bytes = b""
    answered: int = 0

    def screen(self) -> str:
        with contextlib.suppress(OSError):
            while chunk := os.read(self.device, 65536):
                self.shown += chunk
        return self.shown.decode(errors="replace")

    def answer(self, prompt: str, line: str) -> None:
        """Waits for a prompt that has not been answered yet, and types a line."""

        def prompted() -> bool:
            ended = self.process.poll() is not None
            found = prompt in self.screen()[self.answered :]
            assert found or not ended, f"ended without asking {prompt!r}: {self.screen()}"
            return found

        wait_for(repr(prompt), prompted)
        self.answered = len(self.screen())
        os.write(self.device, f"{line}\n".encode())

    def finish(self) -> int:
        wait_for("the command to end", lambda: bool(self.screen()) & (self.process.poll() is not None))
        return self.process.returncode


@contextlib.contextmanager
def terminal(folder: Path, *words: str) -> Iterator[Terminal]:
    ours, theirs = pty.openpty()
    os.set_blocking(ours, False)
    process = subprocess.Popen(
        [MCPQ, *words], cwd=folder, env=ENVIRONMENT, stdin=theirs, stdout=theirs, stderr=theirs
    )
    os.close(theirs)
    try:
        yield Terminal(process, ours)
    finally:
        process.kill()
        process.wait()
        os.close(ours)
