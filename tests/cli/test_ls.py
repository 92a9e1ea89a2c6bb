import json
import os
import shutil
from pathlib import Path

import pytest

from tests.systems import WINDOWS


@pytest.fixture
def stored(mojette):
    Path("photos/2025").mkdir(parents=True)
    Path("photos/2025/a.jpg").write_bytes(b"x" * 1234)
    Path("photos/2025x").write_bytes(b"old")
    if WINDOWS:
        Path("photos/latest").touch()
    else:
        Path("photos/latest").symlink_to("2025")
    os.utime("photos/2025/a.jpg", (0, 1_700_000_000))
    assert mojette("encode", "photos", "-o", "A", "-o", "B", "-o", "C")[0] == 0


def paths(mojette, words):
    code, out, _ = mojette("ls", *words.split(), "--json")
    assert code == 0
    return [entry["path"] for entry in json.loads(out)["entries"]]


def test_it_shows_sizes_times_and_links(stored, mojette):
    code, out, _ = mojette("ls", "A", "B", "C")
    assert code == 0
    assert "1234  2023-11-14 22:13:20 UTC  2025/a.jpg\n" in out
    assert [line.partition("UTC  ")[2] for line in out.splitlines()] == [
        "2025/",
        "2025/a.jpg",
        "2025x",
        "latest" if WINDOWS else "latest -> 2025",
    ]


def test_the_last_word_is_a_path_unless_it_is_a_place(stored, mojette):
    assert paths(mojette, "A B C 2025") == paths(mojette, "A --set 2025/") == ["2025", "2025/a.jpg"]
    Path("2025").mkdir()
    assert paths(mojette, "A B 2025") == ["2025", "2025/a.jpg"]
    shutil.rmtree("C")
    Path("C").mkdir()
    assert len(paths(mojette, "A B C")) == 4
    code, _, err = mojette("ls", "A", "B", "2026")
    assert (code, "there is no 2026 here" in err) == (2, True)
    code, _, err = mojette("ls", "A", Path("unmounted").absolute())
    assert (code, "unmounted is out of reach" in err) == (0, True)


def test_kept_lists_what_left_the_tree(stored, mojette):
    assert paths(mojette, "A B C --kept") == []
    os.unlink("photos/2025x")
    mojette("encode", "photos", "-o", "A", "-o", "B", "-o", "C")
    assert paths(mojette, "A B C --kept") == ["2025x"]
    assert "2025x" not in paths(mojette, "A B C")


def test_loose_sets_are_listed_by_name(mojette):
    for name in ("one", "two"):
        Path(name).write_text(name)
        mojette("encode", name, "-o", "s")
    assert (paths(mojette, "s"), paths(mojette, "s two")) == (["one", "two"], ["two"])
