"""Programs that were written against the release's crates compile against these."""

import pytest

from tests.releases.rust import (
    Compiler,
    built_artifacts,
    documented_samples,
    libraries,
    public_paths,
    workspace,
)

# Outside scripts/test, cargo may have the whole workspace to build.
pytestmark = pytest.mark.timeout(1800)


@pytest.fixture(scope="module")
def errors(old, tmp_path_factory):
    compiler = Compiler(built_artifacts(), tmp_path_factory.mktemp("rustc"))
    return lambda program: compiler.errors(program, workspace(old.source)["package"]["edition"])


def importing(paths):
    return "".join(f"use {path} as _;\n" for path in paths) + "fn main() {}\n"


def test_the_examples_compile_unchanged(old, errors):
    examples = list(old.source.glob("*/examples/*.rs"))
    assert examples
    for example in examples:
        assert not (found := errors(example.read_text())), f"{example}\n{found}"


def test_the_samples_in_the_manual_and_in_doc_comments_compile_unchanged(old, errors):
    sources = [path for folder in libraries(old.source).values() for path in folder.rglob("*.rs")]
    samples = [it for path in sources for it in documented_samples(path.read_text())]
    samples += [it for page in old.pages() for it in page.blocks("rust", "rs")]
    assert samples
    for sample in samples:
        assert not (found := errors(sample if "fn main(" in sample else f"fn main() {{\n{sample}}}")), found


def test_every_public_name_is_imported_by_the_same_path(old, errors):
    names = [public_paths(crate, folder) for crate, folder in libraries(old.source).items()]
    assert names and all(names)
    assert not (found := errors(importing(path for paths in names for path in paths))), found


def test_a_name_that_is_gone_is_noticed(errors):
    assert "unresolved import" in errors(importing(["mcpq::NoSuchName"]))
