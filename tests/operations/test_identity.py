"""Which tree, which place and which version is which follows from records, not from guesses."""

import io
import mmap
import os
import shutil
import unicodedata
from pathlib import Path

import pytest

import mojette_ecc
from mojette_ecc import encode_file, encode_tree, repair, verify
from mojette_ecc.backends import local
from mojette_ecc.operations.encode import run as encoding
from tests.damage import noise
from tests.operations.conftest import PLACES
from tests.operations.test_doubt import only, trees
from tests.snapshots import contents


@trees
@pytest.mark.parametrize("same_source", [False, True])
def test_a_place_of_another_tree_harms_neither(desk, same_source):
    os.mkdir("mail")
    Path("mail/a").write_bytes(b"mail")
    encode_tree("src" if same_source else "mail", ["X", "Y", "Z"])
    before = contents(".")
    assert desk.run("repair", "A", "B", "Z")[0] == 2
    assert desk.encode(places=["A", "B", "Z"])[0] == 2
    assert desk.run("verify", "A", "B", "Z")[0] == 3
    assert desk.run("forget", "A", "B", "Z")[0] == 2
    assert contents(".") == before


@pytest.mark.parametrize("second", ["A/", "./A", "link", "A/inner", "mounted again"])
def test_places_that_are_one_never_count_as_two(desk, second, monkeypatch):
    os.symlink("A", "link")
    if second == "mounted again":
        realpath, second = os.path.realpath, "link"
        monkeypatch.setattr(
            os.path, "realpath", lambda p, **_: os.path.abspath(p) if p == "link" else realpath(p)
        )
        assert local.LocalPlace("link").key != local.LocalPlace("A").key
    before = desk.stored()
    assert desk.encode("--force", places=["A", second, "C"])[0] == 2
    assert desk.stored() == before
    os.makedirs("A/inner", exist_ok=True)
    shutil.rmtree("B")
    assert repair(["A", second, "C"]).spare_places == 0
    assert verify(["A", second, "C"]).spare_places == 0
    assert desk.current(places=["A", "C"]) == desk.a


@pytest.mark.parametrize("time", [2e9, 5])
def test_a_stale_disk_neither_passes_for_current_nor_hides_it(desk, time):
    shutil.copytree("B", "stale")
    new = desk.write("a", b"newer")
    os.utime("src/a", (time, time))
    desk.update()
    assert desk.current(places=[*PLACES, "stale"]) == new
    assert verify([*PLACES, "stale"]).status == "intact"
    shutil.rmtree("B")
    os.rename("stale", "B")
    assert (desk.current(), verify(PLACES).status) == (new, "repairable")
    assert repair(PLACES).status == "repaired"
    summary = verify(PLACES)
    assert (summary.status, any(report.notes for report in summary.reports)) == ("intact", False)
    assert desk.current(places=["B", "C"]) == new


@trees
def test_what_a_stale_disk_holds_of_a_pruned_file_is_cleared(desk):
    shutil.copytree("B", "stale")
    os.unlink("src/a")
    desk.encode("--prune")
    pruned = desk.stored()
    shutil.rmtree("B")
    os.rename("stale", "B")
    repair(PLACES)
    assert desk.stored() == pruned


def test_a_stream_outranks_the_one_that_it_replaced_on_any_disk(tmp_path, no_sync):
    places = [tmp_path / name for name in "abc"]
    encode_file(io.BytesIO(b"old"), places, 1, 2, name="x")
    shutil.copytree(places[0], tmp_path / "stale")
    for data in (b"mid", b"new"):
        encode_file(io.BytesIO(data), places, 1, 2, name="x", force=True)
    with mojette_ecc.open([tmp_path / "stale", places[1]]) as file:
        assert file.read() == b"new"


def test_a_large_file_changed_through_mmap_gets_another_set_id(tmp_path, no_sync):
    with (tmp_path / "f").open("w+b") as file:
        file.truncate(65 << 20)
        with mmap.mmap(file.fileno(), 0) as view:
            ids = set()
            for byte in b"ab":
                view[0] = byte
                ids.add(encode_file(tmp_path / "f", tmp_path / "s", 4, 0, force=True).set_id)
    assert len(ids) == 2


@only("plain")
def test_a_long_run_frees_the_space_of_old_versions_as_it_goes(desk, monkeypatch):
    monkeypatch.setattr(encoding, "CHECKPOINT_BYTES", 1)
    monkeypatch.setattr("mojette_ecc.operations.batches.BATCH_FILES", 1)
    new = {name: desk.write(name, bytes(40_000)) for name in ("a", "sub/b")}
    seen = []

    def look(*_):
        seen.append((len(list(Path().glob("[ABC]/**/*.new.mjt"))), desk.current()))

    encode_tree("src", PLACES, threads=1, progress=look)
    assert seen[-1] == (0, new["a"])
    assert (desk.restored(), verify(PLACES).notes) == (new, ())


@pytest.mark.parametrize("content", [b"\0\5\26\7" + bytes(4092), b"junk"])
def test_what_macos_puts_beside_each_file_is_no_loss(desk, content):
    for path in list(Path().glob("[ABC]/**/*.mjt")):
        path.with_name("._" + path.name).write_bytes(content)
    summary = verify(PLACES)
    assert (summary.status, summary.notes) == ("intact", ())
    assert (repair(PLACES).status, desk.update()[0]) == ("intact", 0)


@only("loose", "plain")
def test_names_are_found_in_another_unicode_form(desk):
    os.mkdir("src/été")
    data = desk.write("été/café", b"accents")
    encode = (lambda: encode_tree("src", PLACES)) if desk.is_tree else None
    encode() if encode else encode_file("src/été/café", PLACES)
    for path in sorted(Path().glob("[AB]/**/*"), reverse=True):
        path.rename(path.with_name(unicodedata.normalize("NFD", path.name)))
    name = "été/café" if desk.is_tree else "café"
    assert (desk.current(name), verify(PLACES).notes) == (data, ())
    before = desk.stored()
    assert repair(PLACES).status == "intact"
    if encode:
        assert encode().counts == {"unchanged": 3}
        assert desk.stored() == before
        data = desk.write("été/café", b"changed")
        encode()
        assert (desk.current(name), verify(PLACES).notes) == (data, ())
        assert list(map(len, desk.stored())) == list(map(len, before))


@trees
def test_two_files_that_differ_only_in_unicode_form_stay_two(desk):
    forms = [unicodedata.normalize(form, "é") for form in ("NFC", "NFD")]
    for folder in forms:
        os.mkdir(f"src/{folder}")
        for name in forms:
            desk.write(f"{folder}/{name}", (folder + name).encode())
        assert desk.encode()[0] == 0
    desk.write(f"{forms[0]}/{forms[0]}", b"changed")
    os.unlink(f"src/{forms[1]}/{forms[1]}")
    assert desk.encode("--prune")[0] == 0
    assert (desk.restored(), verify(PLACES).status) == (contents("src"), "intact")


def test_a_tree_that_release_1_wrote_is_updated_and_repaired(tmp_path, no_sync):
    frozen = Path(__file__).parent.parent / "frozen" / "format1" / "tree"
    places = sorted(shutil.copytree(frozen, tmp_path / "places").iterdir())
    source = tmp_path / "photos"
    mojette_ecc.decode_tree(places, source)
    old = {path: path.read_bytes() for path in (tmp_path / "places").glob("*/sub/*")}
    code = mojette_ecc.info(places)[0]
    options = {"needed": code.needed, "spare": code.spare}
    assert encode_tree(source, places, **options).counts == {"unchanged": 3}
    (source / "a.txt").write_bytes(b"changed")
    assert encode_tree(source, places, **options, prune=True).counts["pruned"] == 1
    shutil.rmtree(places[0])
    shutil.copytree(frozen / places[0].name, places[0])
    assert repair(places).status == "repaired"
    mojette_ecc.decode_tree(places[:2], tmp_path / "out")
    assert contents(tmp_path / "out") == contents(source)
    assert {path: path.read_bytes() for path in old} == old
    with pytest.raises(FileNotFoundError):
        mojette_ecc.open(places, "gone")


def test_an_open_file_that_an_encode_replaces_is_not_called_lost(desk):
    old = desk.write("a", noise(300_000))
    desk.update()
    with mojette_ecc.open(PLACES, "a") as file:
        desk.write("a", noise(300_000, 5))
        desk.write("sub/b", b"so that its pack goes")
        desk.update()
        try:
            assert file.read() == old
        except mojette_ecc.StorageError as error:
            assert "changed meanwhile" in str(error)
