"""Relative links and their anchors resolve."""

import re
from urllib.parse import unquote

from harness import REPOSITORY


def links(page):
    prose = re.sub(r"`[^`\n]*`", "", page.prose)
    return [link for link in re.findall(r"\]\(([^)\s]+)", prose) if not re.match(r"\w+:", link)]


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.prose, re.M)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_links_resolve(page, read_page):
    def resolves(link):
        file, _, anchor = unquote(link).partition("#")
        target = page.path.parent / file if file else page.path
        return target.exists() and (not anchor or anchor in anchors(read_page(target)))

    assert [link for link in links(page) if not resolves(link)] == []


def test_the_readme_links_every_page(read_page):
    pages = {f"docs/{path.name}" for path in REPOSITORY.glob("docs/*.md")}
    assert pages - set(links(read_page("README.md"))) == set()


def test_the_paths_on_the_architecture_page_exist(read_page):
    paths = re.findall(r"`(?!server/discover)([\w.]+/[\w./]*)`", read_page("docs/architecture.md").prose)
    assert "bus/src/backend.rs" in paths
    assert [path for path in paths if not (REPOSITORY / path).exists()] == []
