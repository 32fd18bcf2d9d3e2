"""The releases that scripts/build-releases has built, and the build under test."""

import json
import os
from dataclasses import dataclass
from pathlib import Path

from harness import BLACKBOX, REPOSITORY
from harness.cluster import MCPQ
from harness.command_line import run_mcpq
from harness.manual import CHART, Page, pages


@dataclass(frozen=True)
class Build:
    name: str
    source: Path
    binary: Path

    @property
    def chart(self):
        return self.source / CHART

    def pages(self):
        return [Page(path) for path in pages(self.source)]

    def run(self, *words, **options):
        """What a command that must succeed prints."""
        done = run_mcpq(*words, binary=self.binary, **options)
        assert done.returncode == 0, f"{self.name}: {words}\n{done.stdout}{done.stderr}"
        return done.stdout

    def schema(self):
        return json.loads(self.run("schema"))


def released(commit):
    folder = REPOSITORY / os.environ.get("CARGO_TARGET_DIR", "target") / "releases" / commit
    return Build(commit[:7], folder, folder / "mcpq")


NEW = Build("new", REPOSITORY, MCPQ.resolve())
RELEASES = [released(commit) for commit in (BLACKBOX / "releases.txt").read_text().split()]
assert RELEASES, "releases.txt names no release"


def assert_kept(old, new):
    """Each of the things that the release had, of which there must be some, is still there."""
    assert old, "nothing was found in the release"
    lost = sorted(map(str, set(old) - set(new)))
    assert not lost, "\n".join(["The release had these, and this build has not:", *lost])
