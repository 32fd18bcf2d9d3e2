"""The pages and the sample configurations of a source tree: this one, or a release's."""

import json
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import yaml

CHART = "deploy/helm/mcpq"
ABSENT_FILE = re.compile(r"there is no such (file|folder)$|cannot be read: No such file")
"""The fault of a sample that names a file which is not there."""


class Page:
    FENCE = re.compile(r"^ *```(\w*)[^\n]*\n(.*?)^ *```$", re.M | re.S)

    def __init__(self, path: Path) -> None:
        self.path = path
        self.text = path.read_text()
        self.prose = self.FENCE.sub("", self.text)

    def blocks(self, *languages: str) -> list[str]:
        return [code for language, code in self.FENCE.findall(self.text) if language in languages]


class Loader(yaml.SafeLoader):
    """Leaves dates as text, as mcpq does."""


Loader.add_constructor("tag:yaml.org,2002:timestamp", lambda _, node: node.value)


def pages(root: Path) -> list[Path]:
    return [root / "README.md", *sorted(root.glob("docs/*.md")), *sorted(root.glob("examples/**/README.md"))]


def sample_files(root: Path) -> list[Path]:
    patterns = ["deploy/compose/config/*.yaml", "examples/**/mcpq*.yaml", "examples/*.yaml"]
    return sorted({root / "cli/templates/mcpq.yaml", *(path for it in patterns for path in root.glob(it))})


def variables(text: str) -> dict[str, str]:
    """A value of the right shape for each variable that has no default."""

    def value(name: str) -> str:
        shapes = {"REDIS_URL": "redis://example.com", "DATABASE|POSTGRES": "postgres://example.com/db"}
        shapes = {"PASSWORD": "password", **shapes, "URL": "https://example.com"}
        digits = name.encode().hex().ljust(64, "0")[-64:]
        return next((shape for pattern, shape in shapes.items() if re.search(pattern, name)), digits)

    return {name: value(name) for name in re.findall(r"\$\{(?:env:)?(\w+)\}", text)}


def configurations(page: Page, schema: Mapping[str, Any], root: Path) -> Iterator[str]:
    """The page's YAML blocks, and of a block of Helm values its `config`."""
    chart_values = yaml.safe_load((root / CHART / "values.yaml").read_text())
    for text in page.blocks("yaml"):
        document = yaml.load(text, Loader)
        if set(document) & (set(chart_values) - set(schema["properties"])):
            yield json.dumps(document.get("config", {}))
        else:
            yield text
