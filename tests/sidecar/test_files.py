"""One file and its side-car."""

import os
import random
import shutil
from pathlib import Path

import numpy as np
import pytest

import mojette_ecc
from mojette_ecc import protect, repair, verify
from mojette_ecc.kernel.interface import P
from mojette_ecc.sidecar.format.layout import plan_layout
from mojette_ecc.sidecar.recovery import line_sums
from mojette_ecc.sidecar.store.store import Store
from mojette_ecc.tomography import algorithm
from tests.damage import noise
from tests.sidecar import harm
from tests.sidecar.harm import put, rot, rotting
from tests.snapshots import snapshot
from tests.systems import needs_modes

MIB = 1 << 20
CONTENTS = {
    "random": lambda size: noise(size),
    "zeros": bytes,
    "ones": lambda size: b"\xff" * size,
    "repetitive": lambda size: (b"all work and no play\n" * size)[:size],
}


def protected(content, **options):
    put("f", content).chmod(0o640)
    assert protect("f", **options).status == "intact"
    return snapshot(".")


def mends(before, look=False):
    damaged = snapshot(".")
    if look:
        assert verify("f").status == repair("f", dry_run=True).status == "repairable"
        assert snapshot(".") == damaged
    summary = repair("f.mjp")
    assert summary.status == "repaired"
    after = snapshot(".")
    assert after.keys() == before.keys()
    assert after["f"] == before["f"]
    assert after["f.mjp"][:2] == before["f.mjp"][:2]
    return summary.reports[0]


@pytest.mark.parametrize("share", [0.01, 0.03, 0.1, 0.5, 1])
def test_the_side_car_keeps_within_its_share_and_uses_it(share):
    for size in (MIB, MIB + 1, 37 * MIB + 5, 256 * MIB, 10 << 30, 1 << 40):
        assert 0.95 < plan_layout([size], int(share * size), 300).size / (share * size) <= 1
    protected(noise(MIB), redundancy=share)
    assert os.path.getsize("f.mjp") <= share * MIB


@pytest.mark.parametrize("size", [1, 3, 4095, 4096, 4097, 20_001, 300_000])
def test_a_file_of_any_size_survives_a_dead_sector(size, any_kernel):
    before = protected(noise(size))
    with rotting("f") as content:
        at = (size - 1) // 8192 * 4096
        content[at : at + 4096] = bytes(byte ^ 0x55 for byte in content[at : at + 4096])
    mends(before, look=size == 4097)


def test_an_empty_file_comes_back():
    before = protected(b"")
    os.unlink("f")
    mends(before)


def dead(content, rng, scale):
    harm.sectors(content, rng, round(40 * scale))


HARMS = {
    "dead sectors": dead,
    "hole": lambda content, rng, scale: harm.runs(
        content, rng, scale == 1, len(content) * 7 // 100
    ),
    "flips": lambda content, rng, scale: harm.flips(content, rng, round(1500 * scale)),
    "shifts": lambda content, rng, scale: harm.shifts(content, rng, 5 if scale == 1 else 1),
    "cut": lambda content, rng, scale: content.__delitem__(slice(len(content) * 95 // 100, None)),
    "junk": lambda content, rng, scale: content.extend(rng.randbytes(70_001)),
}


@pytest.mark.parametrize("kind", CONTENTS)
@pytest.mark.parametrize("how", HARMS)
def test_damage_to_the_file_and_its_side_car_is_mended(kind, how):
    before, rng = protected(CONTENTS[kind](4 * MIB)), random.Random(how)
    for name, scale in (("f", 1), ("f.mjp", 0.1)):
        with rotting(name) as content:
            HARMS[how](content, rng, scale)
    inode = os.stat("f").st_ino
    mends(before)
    assert os.stat("f").st_ino == inode or how == "shifts"


@pytest.mark.parametrize("how", ["hole", "flips", "shifts", "cut"])
def test_a_file_of_several_bands_is_mended(how, small_bands):
    before = protected(noise(4 * MIB + 77))
    assert Store("f.mjp", False).read().groups[0].layout.bands == 3
    with rotting("f") as content:
        HARMS[how](content, random.Random(1), 1)
    mends(before)


def test_bytes_that_shift_and_shift_back_are_found():
    before = protected(noise(2 * MIB))
    with rotting("f") as content:
        del content[1_500_000:1_500_003]
        content[9999:9999] = b"abc"
    assert "bytes have shifted" in mends(before).notes


@pytest.mark.parametrize(("size", "share"), [(MIB, 0.1), (3 * MIB + 9, 0.03), (MIB // 2, 0.5)])
def test_what_info_promises_is_mended(size, share):
    before, rng = protected(noise(size), redundancy=share), random.Random(size)
    (info,) = mojette_ecc.info("f")
    for capacity, names in ((info.sure, ["f"]), (info.likely, ["f", "f.mjp"])):
        assert min(capacity.hole_bytes, capacity.dead_sectors, capacity.flipped_bits) > 0
        for how, count in (
            (harm.sectors, capacity.dead_sectors),
            (harm.flips, capacity.flipped_bits),
        ):
            for name in names:
                with rotting(name) as content:
                    how(content, rng, round(count * len(content) / size))
            mends(before)
        with rotting("f") as content:
            harm.runs(content, rng, 1, capacity.hole_bytes)
        mends(before)


def test_no_sector_of_the_side_car_is_needed_and_no_byte_goes_unchecked():
    before = protected(noise(MIB))
    size = os.path.getsize("f.mjp")
    for at in range(0, size, 4096):
        with rotting("f.mjp") as content:
            content[at : at + 4096] = bytes(len(content[at : at + 4096]))
        rot("f", at)
        mends(before)
    for at in (*range(0, 1500, 97), *range(size - 300, size, 41), size - 1):
        rot("f.mjp", at)
        assert verify("f").status == "repairable"
        rot("f.mjp", at)


def test_the_digest_decides_where_every_copy_of_a_checksum_is_lost():
    before = protected(noise(MIB))
    layout = Store("f.mjp", False).read().groups[0].layout
    for damaged in (False, True):
        with rotting("f.mjp") as content:
            for offset, _, _ in layout.sections(0):
                content[offset + layout.head : offset + layout.head + 16] = bytes(16)
        if damaged:
            rot("f", 5000)
        mends(before)


@pytest.mark.parametrize("works", [True, False])
def test_wrong_line_sums_are_corrected_by_the_papers_algorithm_and_no_other(works, monkeypatch):
    def spy(*arguments):
        errors = algorithm.find_errors(*arguments) if works else {}
        found.append(len(errors))
        return errors

    assert line_sums.find_errors is algorithm.find_errors
    found = []
    monkeypatch.setattr(line_sums, "find_errors", spy)
    before = protected(noise(4 * MIB))
    layout = Store("f.mjp", False).read().groups[0].layout
    with rotting("f.mjp") as content:
        for offset, low, high in layout.sections(0):
            for block, at in enumerate(range(0, high - low - 4096, 4 * 4096), low // 4 // 4096):
                content[offset + layout.front_bytes + at + 4 * block] ^= 1
    with rotting("f") as content:
        harm.runs(content, random.Random(0), 1, 4 * MIB * 78 // 1000)
    # A quarter of the lines fail their checksums, and without them too few would be left.
    if works:
        assert mends(before).corrected_line_sums == sum(found) > 20
    else:
        assert verify("f").status == "lost"


def test_words_beyond_the_field_come_back(monkeypatch):
    monkeypatch.setattr(
        os, "urandom", lambda size, real=os.urandom: real(size) if size > 4 else bytes(4)
    )
    words = np.frombuffer(noise(MIB), "<u4").copy()
    words[:1024] = P + 1
    words[1024:1030] = [0, P, 4, P + 4, P + 2, 2]
    before = protected(words.tobytes())
    with rotting("f") as content:
        content[:8192] = noise(8192, 1)
    mends(before)


def test_sectors_that_give_read_errors_are_written_anew():
    before = protected(bytes(8192) + noise(MIB))
    broken = {"f": {1, 30, 31, 200}, "f.mjp": {0, 9}}
    with harm.unreadable(broken):
        assert protect("f", "other.mjp").status == "failed"
        assert "some sectors cannot be read" in mends(before).notes
    assert broken["f"] == set()


@pytest.mark.parametrize("share", [0.12, 0.3, 0.9])
def test_past_its_capacity_it_says_what_is_lost_and_makes_nothing_worse(share):
    right = noise(2 * MIB)
    sidecar = protected(right)["f.mjp"]
    with rotting("f") as content:
        harm.sectors(content, random.Random(2), int(512 * share))
    (report,) = repair("f").reports
    assert report.status == "lost"
    assert report.lost_ranges == verify("f").reports[0].lost_ranges
    expected = bytearray(right)
    for start, end in report.lost_ranges:
        expected[start:end] = content[start:end]
    assert Path("f").read_bytes() == expected
    assert snapshot(".")["f.mjp"] == sidecar


def test_a_lost_band_does_not_keep_the_others_from_being_mended(small_bands):
    right = noise(6 * MIB)
    protected(right)
    layout = Store("f.mjp", False).read().groups[0].layout
    with rotting("f") as content:
        for row in range(12):
            start = row * layout.bands * layout.run
            content[start : start + layout.run] = bytes(layout.run)
        content[layout.run] ^= 1
    assert repair("f").status == "lost"
    assert Path("f").read_bytes()[layout.run] == right[layout.run]
    assert verify("f").status == "lost"


def test_an_edit_is_left_alone_unless_forced_and_is_then_kept():
    right = noise(MIB)
    before = protected(right)
    edited = put("f", right[:500] + b"edit" + right[500:]).read_bytes()
    assert verify("f").status == repair("f").status == "changed"
    assert Path("f").read_bytes() == edited
    assert repair("f", force=True).status == "repaired"
    assert snapshot(".")["f"] == before["f"]
    assert Path("f.mojette-changed").read_bytes() == edited

    other = put("f", noise(MIB, 1)).read_bytes()
    assert repair("f", force=True).status == "lost"
    assert Path("f").read_bytes() == other
    assert protect("f").counts == {"protected": 1}
    assert verify("f").status == "intact"


def test_a_new_time_alone_is_nothing_and_protect_records_it():
    protected(content := noise(50_000))
    put("f", content)
    assert verify("f").status == "intact"
    assert protect("f").counts == {"unchanged": 1}
    rot("f")
    assert repair("f").status == "repaired"


def test_a_time_that_another_file_system_has_rounded_is_the_same_time():
    protected(noise(50_000))
    rot("f")
    os.utime("f", (0, int(os.path.getmtime("f"))))
    assert repair("f").status == "repaired"


@pytest.mark.parametrize("cut", [0, 10])
def test_protect_never_takes_in_rot(cut):
    before = protected(noise(MIB))
    with rotting("f") as content:
        content[7] ^= 1
        del content[len(content) - cut :]
    assert protect("f").status == ("failed" if cut else "intact")
    assert "damaged" in protect("f", redundancy="20%").failures[0].message
    mends(before)


def test_a_file_that_changes_while_it_is_read_is_not_protected():
    put("f", noise(MIB))
    summary = protect("f", progress=lambda *_: put("f", noise(MIB, 1)))
    assert "changed while" in summary.failures[0].message
    assert os.listdir() == ["f"]


def test_the_side_car_can_live_elsewhere_and_the_data_can_move():
    right = put("here/f", noise(MIB)).read_bytes()
    os.chmod("here/f", 0o444)
    protect("here/f", "disk")
    assert (os.listdir("here"), verify("disk/f.mjp").status) == (["f"], "intact")
    os.rename("here", "there")
    assert verify("disk/f.mjp").status == "lost"
    os.chmod("there/f", 0o644)
    rot("there/f")
    os.chmod("there/f", 0o444)
    assert repair("disk/f.mjp", data="there/f").status == "repaired"
    assert (Path("there/f").read_bytes(), os.stat("there/f").st_mode & 0o777) == (right, 0o444)
    protect("there/f", "disk")
    assert verify("disk/f.mjp").status == "intact"


def test_a_copy_of_both_is_checked_and_not_the_original():
    protect(put("a/f", noise(9000)))
    shutil.copytree("a", "b")
    rot("b/f")
    assert [verify(f"{each}/f.mjp").status for each in "ab"] == ["intact", "repairable"]


def test_what_is_not_this_files_side_car_is_never_replaced():
    protect(put("a/f", b"one"), "disk")
    put("b/f", b"two"), put("notes.mjp", b"my notes")
    before = snapshot(".")
    for output, says in (("disk", "protects"), ("notes.mjp", "not a side-car")):
        with pytest.raises(mojette_ecc.UsageError, match=says):
            protect("b/f", output)
    with pytest.raises(mojette_ecc.UsageError, match="would change"):
        protect("a", "a/inside")
    assert snapshot(".") == before


@needs_modes
def test_the_side_car_is_no_more_readable_than_the_file():
    put("f", b"secret").chmod(0o600)
    protect("f")
    assert os.stat("f.mjp").st_mode & 0o077 == 0


def test_verify_and_the_read_back_of_repair_bypass_the_cache(dropped):
    protected(noise(MIB))
    dropped.clear()
    rot("f")
    repair("f")
    assert dropped == [os.stat(name).st_ino for name in ("f.mjp", "f", "f")]
