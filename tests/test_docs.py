"""The examples and the code in the docs run as they stand."""

import doctest
import inspect
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import mojette_ecc
from mojette_ecc.api import buffers
from mojette_ecc.backends.urls import resolve
from mojette_ecc.cli.arguments import build_parser
from tests.systems import WINDOWS

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(
        rf"^```{language}\n(.*?)^```$", page.read_text("utf-8"), re.DOTALL | re.MULTILINE
    )


def run(folder, *command):
    shutil.copytree(ROOT / "examples", folder / "examples")
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    result = subprocess.run(
        command, cwd=folder, env={**os.environ, "PATH": path}, capture_output=True, text=True
    )
    assert result.returncode == 0, result.stderr
    return result.stdout


@pytest.mark.parametrize(
    ("page", "language"),
    [(page, kind) for page in PAGES for kind in ("python", "sh") if blocks(page, kind)],
    ids=lambda value: getattr(value, "name", value),
)
def test_a_pages_code_runs(page, language, tmp_path):
    if WINDOWS and language == "sh":
        pytest.skip("Windows has no sh")
    shell = [sys.executable] if language == "python" else ["sh", "-e"]
    run(tmp_path, *shell, "-c", "\n".join(blocks(page, language)))


@pytest.mark.parametrize(
    ("example", "says"),
    [
        ("demo.py", "identical to the original"),
        ("object_store.py", "all objects are whole again"),
        ("protect_file.py", "after repair: repaired"),
        ("recover_from_corruption.py", "damaged past repair"),
        ("read_from_places.py", "Read without restoring the archive."),
    ],
)
def test_an_example_runs(example, says, tmp_path):
    assert says in run(tmp_path, sys.executable, f"examples/{example}")


@pytest.mark.parametrize("size", [0, 1, 300, 5000, 70_000, 1_000_000])
def test_the_demo_works_on_a_file_of_any_size(size, tmp_path):
    (tmp_path / "-my file").write_bytes(os.urandom(size))
    assert "identical" in run(tmp_path, sys.executable, "examples/demo.py", "-my file")


@pytest.mark.parametrize("module", [mojette_ecc, buffers])
def test_docstring_examples_run(module):
    failed, attempted = doctest.testmod(module)
    assert (failed, attempted > 0) == (0, True)


def test_the_group_file_in_the_docs_is_valid(tmp_path):
    (tmp_path / "g.toml").write_text(blocks(ROOT / "docs" / "places.md", "toml")[0])
    assert len(resolve(f"@{tmp_path}/g.toml")) == 6


def anchors(page):
    prose = re.sub(r"(?ms)^```.*?^```$", "", page.read_text(encoding="utf-8"))
    titles = re.findall(r"(?m)^#+ (.*)", prose)
    return {re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    text = page.read_text(encoding="utf-8")
    for name, anchor in re.findall(r"\]\((?!https?:)([^)#\s]*)#?([^)\s]*)\)", text):
        target = page.parent / name if name else page
        assert target.exists()
        assert not anchor or anchor in anchors(target), f"{name}#{anchor}"


@pytest.mark.parametrize("verb", ["protect", "verify", "repair", "info", "ls", "forget"])
def test_help_has_an_example_with_a_side_car(verb, mojette):
    _, out, _ = mojette(verb, "--help")
    assert f"mojette {verb} photos " in out
    assert "side-car" in out


def test_every_public_call_is_documented_with_all_its_arguments():
    text = (ROOT / "docs" / "library.md").read_text("utf-8")
    for name in mojette_ecc.__all__:
        value = getattr(mojette_ecc, name)
        if inspect.isfunction(value):
            listed = re.search(rf"\| `{name}\((.*?)\)` \|", text)[1].split(", ")
            assert [each.partition("=")[0] for each in listed] == [
                *inspect.signature(value).parameters
            ]
        else:
            for word in (name, *getattr(value, "__dataclass_fields__", ())):
                assert f"`{word}`" in text


def test_every_flag_is_documented():
    text = "".join(
        (ROOT / "docs" / name).read_text("utf-8")
        for name in ("commands.md", "protect.md", "simulator.md")
    )
    commands = build_parser()._subparsers._group_actions[0].choices.values()
    flags = {flag for each in commands for flag in each._option_string_actions} - {"-h"}
    assert [flag for flag in flags if not re.search(rf"(?<![\w-]){flag}(?![\w-])", text)] == []
