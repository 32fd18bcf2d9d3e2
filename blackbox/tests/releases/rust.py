"""Reads a release's Rust sources, and type-checks programs against the crates that cargo has built."""

import json
import re
import subprocess
import textwrap
import tomllib
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path

from harness import REPOSITORY

ITEM = re.compile(
    r'^pub (?:(?:const|async|unsafe|extern "\w+") )*(fn|struct|enum|union|trait|type|const|static|mod) (\w+)',
    re.M,
)
USE = re.compile(r"^pub use ([^;]+);", re.M)


def workspace(source):
    return tomllib.loads((source / "Cargo.toml").read_text())["workspace"]


def libraries(source):
    """The `src` folder of each library crate that may be published, by the name under which it is used."""
    found = {}
    for member in workspace(source)["members"]:
        package = tomllib.loads((source / member / "Cargo.toml").read_text())["package"]
        if package.get("publish", True) and (source / member / "src/lib.rs").exists():
            found[package["name"].replace("-", "_")] = source / member / "src"
    return found


@dataclass
class Module:
    """It relies on rustfmt: a module's own items begin their lines."""

    text: str
    folder: Path

    def child(self, name):
        folder = self.folder / name
        if inline := re.search(rf"^(?:pub\S* )?mod {name} \{{\n(.*?)^\}}", self.text, re.M | re.S):
            return Module(textwrap.dedent(inline[1]), folder)
        files = [it for it in [folder.with_suffix(".rs"), folder / "mod.rs"] if it.exists()]
        return Module(files[0].read_text(), folder) if files else None

    def find(self, steps):
        """The module at that path, if it is one."""
        child = self.child(steps[0])
        return child.find(steps[1:]) if child and steps[1:] else child


def imports(tree):
    """The paths in a `use`, each as its steps and the name that it gets."""
    prefix, _, group = " ".join(tree.split()).removesuffix("}").partition("{")
    for entry in filter(None, map(str.strip, group.split(","))) if group else [""]:
        match = re.fullmatch(r"([\w:]+?)(?:::self)?(?: as (\w+))?", prefix + entry)
        assert match, f"this `pub use` is not understood: {tree}"
        steps = match[1].split("::")
        yield steps, match[2] or steps[-1]


def public_paths(crate, folder):
    root = Module((folder / "lib.rs").read_text(), folder)

    def paths(module, path):
        items, uses = ITEM.findall(module.text), USE.findall(module.text)
        assert len(items) + len(uses) == len(re.findall(r"^pub ", module.text, re.M)), (
            f"{path} is not understood"
        )
        names = [(name, module.child(name) if kind == "mod" else None) for kind, name in items]
        for steps, name in (it for tree in uses for it in imports(tree)):
            start = root if steps[0] == "crate" else module
            names.append((name, start.find([it for it in steps if it not in ("crate", "self")])))
        for name, inner in names:
            yield f"{path}::{name}"
            yield from paths(inner, f"{path}::{name}") if inner else []

    return list(paths(root, crate))


def documented_samples(text):
    """The samples in a file's doc comments that rustdoc compiles, with their hidden lines."""
    comments = "\n".join(re.findall(r"^\s*//[/!] ?(.*)", text, re.M))
    blocks = re.findall(r"^```(.*)\n((?:.*\n)*?)```", comments, re.M)
    compiled = [
        code for kind, code in blocks if set(kind.split(",")) <= {"", "rust", "no_run", "should_panic"}
    ]
    return [re.sub(r"^\s*#( |$)", "", code, flags=re.M) for code in compiled]


def built_artifacts():
    """Cargo's list of what it has built. After scripts/test's own build, this compiles nothing."""
    command = "cargo build --workspace --locked --all-targets --message-format=json".split()
    done = subprocess.run(command, cwd=REPOSITORY, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return [it for it in map(json.loads, done.stdout.splitlines()) if it["reason"] == "compiler-artifact"]


class Compiler:
    def __init__(self, artifacts, folder):
        self.folder, self.crates, self.search = folder, defaultdict(list), set()
        for artifact in artifacts:
            files = {Path(it).suffix: Path(it) for it in artifact["filenames"]}
            if {"lib", "rlib", "proc-macro"} & set(artifact["target"]["kind"]) and not artifact["profile"][
                "test"
            ]:
                file = files.get(".rmeta") or next(iter(files.values()))
                self.crates[artifact["target"]["name"].replace("-", "_")].append(file)
                self.search.add(file.parent)

    def file_of(self, crate):
        """Of a crate that was built twice, the one whose hash is in mcpq's own list of dependencies."""
        files = self.crates[crate]
        if len(files) > 1:
            metadata = self.file_of("mcpq").read_bytes()
            files = [it for it in files if it.stem.rpartition("-")[2].encode() in metadata] or files
        return files[0]

    def errors(self, program, edition):
        """What rustc says against a program, or nothing."""
        used = set(re.findall(r"\b(\w+)::", program)) & set(self.crates)
        command = ["rustc", "-", f"--edition={edition}", "--emit=metadata", "--cap-lints=allow"]
        command += [f"--out-dir={self.folder}", *(f"-Ldependency={it}" for it in self.search)]
        command += [f"--extern={it}={self.file_of(it)}" for it in used]
        done = subprocess.run(
            command, cwd=REPOSITORY, input=program, capture_output=True, text=True, timeout=120
        )
        return (done.stderr or f"rustc ended with {done.returncode}") if done.returncode else ""
