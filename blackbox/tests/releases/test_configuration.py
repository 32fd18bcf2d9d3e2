"""The release's configuration keys and files are still taken.

tests/docs/test_schema.py shows that this build's schema has just the keys that mcpq reads.
"""

import re

import yaml

from harness.command_line import run_mcpq
from harness.manual import ABSENT_FILE, Page, configurations, sample_files, variables
from tests.releases.builds import NEW, assert_kept
from tests.releases.schemas import admitted, narrowed


def faults(path):
    """What this build says against a file, warnings about its keys included. Advice on servers is not."""
    done = run_mcpq("check", "--config", path, env=variables(path.read_text()))
    assert done.returncode in (0, 2), done.stderr
    advice = ("note: ", "warning: the child process of ")
    return [line for line in done.stderr.splitlines() if not line.startswith(advice)]


def test_every_key_keeps_its_types_its_choices_its_range_and_its_default(old):
    assert_kept(admitted(old.schema()), admitted(NEW.schema()))
    assert narrowed(old.schema(), NEW.schema()) == []


def test_the_samples_in_the_manual_are_valid_but_for_the_files_that_they_name(old, tmp_path):
    schema = old.schema()
    samples = [("mcpq.yaml", it) for page in old.pages() for it in configurations(page, schema, old.source)]
    desktop = [("mcp.json", it) for it in Page(old.source / "docs/configuration.md").blocks("json")]
    assert samples and desktop
    for name, text in samples + desktop:
        (tmp_path / name).write_text(text)
        assert [it for it in faults(tmp_path / name) if not ABSENT_FILE.search(it)] == [], text


def test_the_sample_files_are_valid_where_they_lie(old):
    assert len(files := sample_files(old.source)) > 1
    assert {path: found for path in files if (found := faults(path))} == {}


def test_the_files_that_the_release_writes_are_valid(old, tmp_path):
    old.run("init", cwd=tmp_path)
    templates = {path.stem for path in old.source.glob("cli/templates/*.yaml")}
    kinds = templates & set(re.findall(r"^  (\w+)", old.run("new", "--help"), re.M))
    for kind in kinds:
        old.run("new", kind, f"my_{kind}", cwd=tmp_path)
    files = list(tmp_path.glob("*.yaml"))
    assert kinds and len(files) == len(kinds) + 1 and all(yaml.safe_load(it.read_text()) for it in files)
    assert {path: found for path in files if (found := faults(path))} == {}
