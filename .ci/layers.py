"""Fails if the crates, or the top-level modules of a crate, depend on each other in a circle, or a crate is too large.

Cargo itself allows a circle through dev-dependencies, and rustc allows any among modules. A module depends on another
if it names one of its items, directly or through a re-export of the crate's root. Unit tests may name anything.
"""

import graphlib
import json
import re
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

MAX_SERVER_CRATE_LINES = 15_000
SERVER_DIRECTORIES = ("node", "store")
# The control thread can reach no shard, and a handler can reach neither Raft nor the disk.
FORBIDDEN_DEPENDENCIES = (
    ("ringcache-control", "ringcache-engine"),
    ("ringcache-routing", "ringcache-control"),
    ("ringcache-routing", "ringcache-persistence"),
)
ROOT = "the crate's root"

Graph = dict[str, set[str]]

COMMENT_OR_LITERAL = re.compile(r"""//[^\n]*|r(#*)".*?"\1|"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])'""", re.DOTALL)
TEST_MODULE = re.compile(r"^#\[cfg\((?:all\()?test\b[^\n]*\nmod \w+ \{.*?^\}", re.DOTALL | re.MULTILINE)
MODULE_DECLARATION = re.compile(r"^(#\[cfg\(test\)\]\n)?(?:pub\S* )?mod (\w+);", re.MULTILINE)
REEXPORT = re.compile(r"^pub\S* use (?:self::|crate::)?(\w+)::([^;]+);", re.MULTILINE)
VISIBILITY = re.compile(r"pub\(in [^)]*\)")


def code_of(file: Path) -> str:
    """Returns the file without its comments, literals and unit tests."""
    return VISIBILITY.sub("pub", TEST_MODULE.sub("", COMMENT_OR_LITERAL.sub("", file.read_text())))


def names_after(prefix: str, code: str) -> Iterator[str]:
    """Yields the name that follows the prefix in each path, or the first name of each path in a braced list."""
    for match in re.finditer(rf"(?<![\w:])(?:{prefix})::(\w+|\{{)", code):
        if match[1] != "{":
            yield match[1]
            continue
        depth, is_first = 1, True
        for token in re.finditer(r"\w+|[{},]", code[match.end() :]):
            depth += {"{": 1, "}": -1}.get(token[0], 0)
            if depth == 0:
                break
            if is_first and token[0] not in "{},":
                yield token[0]
            is_first = depth == 1 and token[0] == ","


def source_files(file: Path, depth: int) -> Iterator[tuple[Path, int]]:
    """Yields a module's file and those of its submodules, each with its distance from the crate's root."""
    yield file, depth
    directory = file.parent if file.name == "mod.rs" else file.with_suffix("")
    for is_test, name in MODULE_DECLARATION.findall(code_of(file)):
        if not is_test:
            yield from source_files(module_file(directory, name), depth + 1)


def module_file(directory: Path, name: str) -> Path:
    file = directory / f"{name}.rs"
    return file if file.exists() else directory / name / "mod.rs"


def module_graph(root: Path) -> Graph:
    root_code = code_of(root)
    modules = [name for is_test, name in MODULE_DECLARATION.findall(root_code) if not is_test]
    owners = {name: module for module, names in REEXPORT.findall(root_code) for name in re.findall(r"\w+", names)}
    owners |= {module: module for module in modules}
    graph: Graph = {ROOT: set(re.findall(r"(\w+)::", REEXPORT.sub("", root_code))) & set(modules)}
    for module in modules:
        graph[module] = set()
        for file, depth in source_files(module_file(root.parent, module), 1):
            to_root = "crate|" + "::".join(["super"] * depth)
            graph[module] |= {owners.get(name, ROOT) for name in names_after(to_root, code_of(file))} - {module}
    return graph


def circles(what: str, graph: Graph) -> Iterator[str]:
    """Yields a description of one circle, if the graph has any."""
    try:
        graphlib.TopologicalSorter({node: sorted(graph[node]) for node in sorted(graph)}).prepare()
    except graphlib.CycleError as error:
        yield f"{what} form a circle: {' uses '.join(reversed(error.args[1]))}"


def reachable(graph: Graph, start: str) -> set[str]:
    found, pending = {start}, [start]
    while pending:
        new = graph.get(pending.pop(), set()) - found
        found |= new
        pending += new
    return found


def faults(workspace: Path) -> Iterator[str]:
    command = ["cargo", "metadata", "--no-deps", "--format-version=1"]
    packages = json.loads(subprocess.run(command, cwd=workspace, check=True, stdout=subprocess.PIPE).stdout)["packages"]
    graph: Graph = {crate["name"]: {used["name"] for used in crate["dependencies"]} for crate in packages}
    # The SDK's examples run against a real node, which itself uses the SDK.
    graph["ringcache-client"].discard("ringcache-testbed")
    yield from circles("crates", graph)
    for crate, forbidden in FORBIDDEN_DEPENDENCIES:
        if forbidden in reachable(graph, crate):
            yield f"{crate} must not depend on {forbidden}"
    for crate in packages:
        directory = Path(crate["manifest_path"]).parent
        for target in crate["targets"]:
            if "lib" in target["kind"]:
                yield from circles(f"modules of {crate['name']}", module_graph(Path(target["src_path"])))
        if any(directory.is_relative_to(workspace / name) for name in SERVER_DIRECTORIES):
            lines = sum(len(file.read_text().splitlines()) for file in (directory / "src").rglob("*.rs"))
            if lines > MAX_SERVER_CRATE_LINES:
                yield f"{crate['name']} has {lines} lines, and may have {MAX_SERVER_CRATE_LINES}"


def main() -> int:
    found = list(faults(Path(__file__).resolve().parent.parent))
    print("\n".join(found) or "The crates and their modules have no circle, and none is too large.")
    return 1 if found else 0


if __name__ == "__main__":
    sys.exit(main())
