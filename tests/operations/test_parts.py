"""The parts of a scrub read every byte once between them, and each finds all that is missing."""

import os
from pathlib import Path

import pytest

import mojette_ecc
from mojette_ecc import encode_file, encode_tree, protect, repair, verify
from mojette_ecc.backends import local
from mojette_ecc.sidecar.format import layout
from mojette_ecc.sidecar.reading import Reader
from mojette_ecc.support.parts import Part
from tests.damage import noise
from tests.snapshots import contents

PLACES = ["A", "B", "C"]
PARTS = [f"{number}/4" for number in range(1, 5)]
KINDS = ["loose", "plain", "packed", "side-car", "side-car of a file"]


@pytest.fixture(params=KINDS)
def target(request, mojette, no_sync, monkeypatch):
    """What to verify. It holds one file of 6 MB, and but for a lone file, 40 small ones."""
    monkeypatch.setattr(layout, "BAND_BYTES", 300_000)
    os.mkdir("src")
    Path("src/large").write_bytes(noise(6_000_000))
    for number in range(40):
        Path(f"src/{number}").write_bytes(noise(20_000, number + 1))
    if request.param == "loose":
        encode_file("src/large", PLACES, stripe_size=1 << 18)
    elif "side-car" not in request.param:
        encode_tree("src", PLACES, pack=request.param == "packed", stripe_size=1 << 18)
    else:
        path = "src/large" if "file" in request.param else "src"
        protect(path)
        return path
    return PLACES


def stored_files(target):
    if target == PLACES:
        return sorted(Path().glob("[ABC]/**/*.01.mjt"))
    if target == "src/large":
        return [Path("src/large"), Path("src/large.mjp")]
    return [*sorted(Path("src").iterdir()), *Path("src.mjp").glob("group.*")]


def flip(path, at):
    status = path.stat()
    with path.open("r+b") as file:
        file.seek(at)
        byte = file.read(1)[0]
        file.seek(at)
        file.write(bytes([byte ^ 1]))
    os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))


def test_a_flipped_bit_is_found_and_repaired_by_one_part(target):
    right, files = contents("."), stored_files(target)
    largest = max(files, key=os.path.getsize)
    shares = [(largest, n / 7) for n in range(1, 7)] + [(files[0], 0.6), (files[-1], 0.6)]
    finders = set()
    for path, share in shares:
        flip(path, int(path.stat().st_size * share) // 4096 * 4096 + 200)
        found = [part for part in PARTS if verify(target, part=part).status == "repairable"]
        assert len(found) == 1, (path, share)
        finders.update(found)
        assert repair(target, part=found[0]).status == "repaired"
        assert contents(".") == right
    assert finders == set(PARTS)


def test_each_part_reads_about_its_share(target, monkeypatch):
    counts = []

    def counting(real, size_of):
        def read(*arguments):
            counts[-1] += size_of(*arguments)
            return real(*arguments)

        return read

    monkeypatch.setattr(local, "read_fully", counting(local.read_fully, lambda _, into: len(into)))
    monkeypatch.setattr(Reader, "read", counting(Reader.read, lambda *given: len(given[-1])))
    for part in (None, *PARTS):
        counts.append(0)
        summary = verify(target, part=part, threads=1)
        assert summary.status == "intact"
        assert any("was part" in note for note in summary.notes) == (part is not None)
    whole, *parts = counts
    assert all(0.15 * whole < each < 0.4 * whole for each in parts), counts


def test_every_part_notices_what_is_missing(target):
    gone = stored_files(target)[0]
    gone.unlink()
    expected = "lost" if target == "src/large" else "repairable"
    assert [verify(target, part=part).status for part in PARTS] == [expected] * 4
    if expected == "repairable":
        assert (repair(target, part=(3, 4)).status, gone.exists()) == ("repaired", True)


@pytest.mark.parametrize("target", ["plain"], indirect=True)
def test_every_part_notices_a_file_whose_shards_are_all_gone(target):
    for path in Path().glob("[ABC]/7.0?.mjt"):
        path.unlink()
    assert {verify(target, part=part).failures[0].path for part in PARTS} == {"7"}


@pytest.mark.parametrize("target", ["plain", "packed"], indirect=True)
def test_a_part_gives_the_true_margin(target):
    assert {verify(target, part=(number, 50)).spare_places for number in range(1, 6)} == {1}


@pytest.mark.parametrize("pieces", [1, 2, 7, 100])
@pytest.mark.parametrize("total", [1, 3, 7, 30])
def test_the_shares_of_a_name_cover_each_piece_once(pieces, total):
    shares = [Part(number, total).share("name", pieces) for number in range(1, total + 1)]
    assert sorted(piece for share in shares for piece in share) == list(range(pieces))


@pytest.mark.parametrize("part", ["0/7", "8/7", "3", "a/b", "1/0", "", "-1/3", (1, 2, 3), 0.5])
def test_a_part_that_is_none_is_refused(part, tmp_path):
    with pytest.raises(mojette_ecc.UsageError, match="N/M"):
        verify(tmp_path, part=part)
