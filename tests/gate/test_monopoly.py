"""Only the gate removes, replaces or cuts, and only the judge compares the times of files."""

import ast
import re
from pathlib import Path

import pytest

import mojette_ecc

PACKAGE = Path(mojette_ecc.__file__).parent
# The back ends supply the calls, and decide nothing.
MAY_DESTROY = ("gate", "backends")
SYSTEM_CALLS = {
    "os": {"unlink", "remove", "removedirs", "rmdir", "rename", "renames", "replace"}
    | {"truncate", "ftruncate", "pwrite", "O_TRUNC", "O_RDWR"},
    "shutil": {"rmtree", "move", "copy", "copy2", "copyfile", "copytree"},
}
METHODS = {"unlink", "rmdir", "truncate", "write_bytes", "write_text"}
METHODS |= {"remove_if_abandoned", "remove_folder"}
PLACE_METHODS = {"remove", "rename"}
OPENERS = {"open", "FileIO"}
WRITING_MODE = re.compile(r"[bt]?(w|r[bt]?\+)[bt+]*")


def modules(but=()):
    paths = [
        path for path in PACKAGE.rglob("*.py") if path.relative_to(PACKAGE).parts[0] not in but
    ]
    assert len(paths) > 100
    return paths


def destroys(node, *, knows_places):
    if isinstance(node, ast.ImportFrom):
        return any(alias.name in SYSTEM_CALLS.get(node.module, ()) for alias in node.names)
    if isinstance(node, ast.Attribute):
        owner = ast.unparse(node.value)
        if node.attr in METHODS or node.attr in SYSTEM_CALLS.get(owner, ()):
            return True
        return knows_places and node.attr in PLACE_METHODS and owner != "rules"
    if isinstance(node, ast.Call):
        name = ast.unparse(node.func).rpartition(".")[2]
        modes = [*node.args[1:2], *(each.value for each in node.keywords if each.arg == "mode")]
        texts = [n.value for mode in modes for n in ast.walk(mode) if isinstance(n, ast.Constant)]
        overwrites = any(isinstance(text, str) and WRITING_MODE.fullmatch(text) for text in texts)
        return name == "Patcher" or (name in OPENERS and overwrites)
    return False


def offences(source):
    knows_places = bool(re.search(r"mojette_ecc\.(backends|gate|repository)", source))
    nodes = ast.walk(ast.parse(source))
    return [node.lineno for node in nodes if destroys(node, knows_places=knows_places)]


def test_no_module_outside_the_gate_removes_replaces_or_cuts():
    found = {str(path): offences(path.read_text("utf-8")) for path in modules(MAY_DESTROY)}
    assert {path: lines for path, lines in found.items() if lines} == {}


@pytest.mark.parametrize(
    "line",
    [
        "os.unlink(path)",
        "os.replace(a, b)",
        "from os import remove",
        "shutil.rmtree(path)",
        "spot.place.remove(name)",
        "calls = [place.rename]",
        "file.truncate(0)",
        "open(path, 'wb')",
        "open(path, mode='w' if force else 'x')",
        "io.FileIO(path, 'r+')",
        "os.open(path, os.O_WRONLY | os.O_TRUNC)",
        "Patcher(path)",
    ],
)
def test_the_search_finds_each_way_to_destroy(line):
    assert offences(f"import mojette_ecc.backends\n{line}") == [2]


def compared_times(source):
    def is_a_time(node):
        return isinstance(node, ast.Attribute) and node.attr.endswith("mtime_ns")

    def holds_a_time(node):
        return is_a_time(node) or (isinstance(node, ast.Tuple) and any(map(is_a_time, node.elts)))

    return [
        node.lineno
        for node in ast.walk(ast.parse(source))
        if isinstance(node, ast.Compare)
        and any(map(holds_a_time, [node.left, *node.comparators]))
        and not any(isinstance(side, ast.Constant) for side in [node.left, *node.comparators])
    ]


def test_no_module_but_the_judge_compares_the_times_of_files():
    # versions.py ranks loose sets by time, as their format demands. It tells no edit from damage.
    paths = [path for path in modules(["changes"]) if path.name != "versions.py"]
    found = {str(path): compared_times(path.read_text("utf-8")) for path in paths}
    assert {path: lines for path, lines in found.items() if lines} == {}
    assert compared_times("(a.size, a.mtime_ns) == (b.st_size, b.st_mtime_ns)") == [1]
