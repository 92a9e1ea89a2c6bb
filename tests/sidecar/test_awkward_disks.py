"""Protected data on a disk that ignores case, forbids names, and has no links or modes."""

import errno
import os
import shutil
from pathlib import Path

import pytest

from mojette_ecc import protect, repair, verify
from tests.damage import noise
from tests.exfat import Exfat
from tests.snapshots import contents
from tests.systems import needs_any_name

pytestmark = pytest.mark.usefixtures("mojette")

AWKWARD = ["A", "a", "Docs/x", "docs/x", "a:b", "q?", "CON", "dot.", "why?/x", "..\\x", "caf\udce9"]
FILES = {name: noise(5000, seed) for seed, name in enumerate(AWKWARD)} | {"big": noise(2_000_000)}


def write(files):
    for name, content in files.items():
        Path("d", name).parent.mkdir(parents=True, exist_ok=True)
        Path("d", name).write_bytes(content)


def rot(path):
    status = os.stat(path)
    with open(path, "r+b") as file:
        file.write(b"rot")
    os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))


@needs_any_name
@pytest.mark.parametrize("copied", [[], ["a", "docs/x"]], ids=["neither twin", "one twin"])
def test_files_that_a_copy_left_out_come_back_under_substitutes(monkeypatch, copied):
    write(FILES)
    protect("d", redundancy=0.3)
    shutil.rmtree("d")
    os.mkdir("d")
    Exfat(monkeypatch, "d")
    write({name: FILES[name] for name in ["big", *copied]})
    assert verify("d").status == "repairable"

    summary = repair("d", force=True)
    assert summary.status == "repaired"
    assert sorted(contents("d").values()) == sorted(FILES.values())
    assert any("a:b is restored as a_b~" in n for each in summary.reports for n in each.notes)
    summary = verify("d")
    assert (summary.status, summary.counts.keys()) == ("intact", {"intact", "renamed"})

    [substitute] = Path("d").glob("q_*")
    rot(substitute)
    assert (repair("d").status, substitute.read_bytes()) == ("repaired", FILES["q?"])
    assert not protect("d").failures
    assert (verify("d").counts, verify("d").notes) == ({"intact": len(FILES)}, ())


@pytest.mark.parametrize("refusal", [errno.EPERM, errno.EACCES])
def test_a_repair_goes_on_where_modes_and_times_cannot_be_set(monkeypatch, refusal):
    write(files := {"big": FILES["big"], "gone": FILES["a"], "cut": FILES["A"]})
    disk = Exfat(monkeypatch, ".", refusal=refusal)
    protect("d", redundancy=0.3)
    rot("d/big")
    os.unlink("d/gone")
    Path("d/cut").write_bytes(b"edited")
    disk.sets_times = False
    summary = repair("d", force=True)
    assert (summary.status, contents("d").items() >= files.items()) == ("repaired", True)
    assert all("times were not restored" in " ".join(each.notes) for each in summary.reports)
    assert verify("d").counts["intact"] == len(files)
