"""What the command does itself on Windows. Most of it is tested on any system."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from mojette_ecc.cli import shell


@pytest.fixture
def on_windows(monkeypatch):
    monkeypatch.setattr(shell, "ON_WINDOWS", True)


def test_wildcards_are_expanded_in_paths_and_not_in_patterns(on_windows, mojette):
    os.mkdir("photos [1]")
    for name in "a.tar", "b.tmp":
        Path("photos [1]", name).write_text(name)
    assert mojette("encode", "photos [1]/*.tar", "-o", "s [1]")[0] == 0
    assert mojette("decode", "s [1]/a.tar.0?.mjt", "-o", "out")[0] == 0
    assert Path("out").read_text() == "a.tar"

    code, _, err = mojette("encode", "photos [1]/*")
    assert (code, "matches 2 names" in err) == (2, True)
    assert mojette("encode", "photos*", "-o", "t", "--exclude", "*.tmp")[0] == 0
    assert "b.tmp" not in mojette("ls", "t")[1]


@pytest.mark.parametrize(
    ("word", "typed"),
    [
        (r"D:\shards\a", r"D:\shards\a"),
        ("--set=\u5199.jpg", "--set=\u5199.jpg"),
        ("it's here", '"it\'s here"'),
        ("a&b", '"a&b"'),
        ("@places.toml", '"@places.toml"'),
        ("D:\\my shards\\", '"D:\\my shards\\\\"'),
        ('say "hi"', r'"say \"hi\""'),
    ],
)
def test_a_suggested_command_is_quoted_for_the_shell_of_windows(on_windows, word, typed):
    assert shell.quoted(word) == typed


def test_a_pipe_gets_names_in_utf8(tmp_path):
    (tmp_path / "\u5199\u771f").write_bytes(b"data")
    command = [sys.executable, "-m", "mojette_ecc"]
    subprocess.run([*command, "encode", "\u5199\u771f", "-o", "s", "-q"], cwd=tmp_path, check=True)
    assert "\u5199\u771f".encode() in subprocess.check_output([*command, "ls", "s"], cwd=tmp_path)
