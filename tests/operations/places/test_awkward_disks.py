"""Places and outputs on a disk that ignores case, forbids names, and has no links or modes."""

import errno
import io
import json
import os
import shutil
from pathlib import Path

import pytest

import mojette_ecc
from mojette_ecc import decode_file, decode_tree, encode_file, encode_tree, repair, verify
from mojette_ecc.repository import names, spelling
from mojette_ecc.repository.listing import Folder
from tests.exfat import Exfat
from tests.snapshots import contents
from tests.systems import needs_any_name, needs_links, only_on_windows

pytestmark = pytest.mark.usefixtures("mojette", "no_sync")

PLACES = ("A", "B", "C")
TWINS = ["a", "A", "docs/x", "Docs/x", "\u00e9", "e\u0301", "Mojette-Manifest", "a.00.MJT/x"]
FORBIDDEN = ["a:b", "q?.txt", "CON", "dot.", "dot", "what?/why./x", "..\\x", "caf\udce9"]
FILES = {name: f"{number}: {name!a}".encode() for number, name in enumerate(TWINS + FORBIDDEN)}


def write(files):
    for name, content in files.items():
        Path("src", name).parent.mkdir(parents=True, exist_ok=True)
        Path("src", name).write_bytes(content)


def rename(old, new):
    """In two steps, as Wine ignores a rename that changes only the case."""
    old.rename(old.with_name("between")).rename(new)


def restored(places, **options):
    shutil.rmtree("out", ignore_errors=True)
    assert decode_tree(places, "out", **options).status == "intact"
    return contents("out")


def encode_under_plain_names(places):
    """As releases 1.0 and 1.1 did."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(names, "substitute_for", lambda name: name)
        patch.setattr(Folder, "claim", lambda *_: True)
        patch.setattr(spelling.Spelling, "_under_substitute", lambda *given: given[-1])
        assert not encode_tree("src", places).failures


@needs_any_name
@pytest.mark.parametrize("moved", [False, True])
def test_two_files_never_share_shards_on_the_disk_or_after_a_move_to_it(monkeypatch, moved):
    write(FILES)
    Exfat(monkeypatch, *PLACES)
    homes = [f"first-{place}" for place in PLACES] if moved else PLACES
    assert encode_tree("src", homes).counts == {"encoded": len(FILES)}
    if moved:
        for home, place in zip(homes, PLACES, strict=True):
            for name, content in contents(home).items():
                Path(place, name).parent.mkdir(parents=True, exist_ok=True)
                Path(place, name).write_bytes(content)
    summary = encode_tree("src", PLACES, prune=True)
    assert (summary.counts, summary.notes) == ({"unchanged": len(FILES)}, ())
    assert verify(PLACES).notes == ()

    shutil.rmtree("A")
    os.mkdir("A")
    assert repair(PLACES).status == "repaired"
    assert restored(["A", "C"]) == FILES


@pytest.mark.parametrize(("old", "new"), [("Docs", "docs"), ("Docs/x", "Docs/X")])
@pytest.mark.parametrize("prune_at_once", [True, False])
def test_a_rename_by_case_alone_loses_nothing(monkeypatch, old, new, prune_at_once):
    write({"Docs/x": b"precious", "other": b"stays"})
    Exfat(monkeypatch, *PLACES)
    encode_tree("src", PLACES)
    for before, after in (old, new), (new, old), (old, new):
        rename(Path("src", before), Path("src", after))
        assert not encode_tree("src", PLACES, prune=prune_at_once).failures
        assert restored(PLACES) == contents("src")
        assert not encode_tree("src", PLACES, prune=True).failures
        assert (restored(PLACES), verify(PLACES).status) == (contents("src"), "intact")


@needs_any_name
def test_a_tree_under_plain_names_stays_as_it_is_and_takes_in_such_a_disk(monkeypatch):
    files = {name: FILES[name] for name in FILES if name != "e\u0301"}
    write(files)
    encode_under_plain_names(PLACES)
    shards = {name for name in contents("A") if name.endswith(".mjt")}
    assert {"q?.txt.00.mjt", "docs/x.00.mjt", "Docs/x.00.mjt"} <= shards
    for fill in (lambda: repair(PLACES), lambda: encode_tree("src", PLACES)):
        shutil.rmtree("A")
        os.mkdir("A")
        assert not fill().failures
        assert {name for name in contents("A") if name.endswith(".mjt")} == shards

    shutil.rmtree("A")
    os.mkdir("A")
    Exfat(monkeypatch, "A")
    assert (repair(PLACES).status, verify(PLACES).status) == ("repaired", "intact")
    assert restored(["A", "C"]) == files
    write(edited := {name: content + b"!" for name, content in files.items()})
    assert encode_tree("src", PLACES).counts == {"encoded": len(files)}
    assert (restored(["A", "B"]), verify(PLACES).notes) == (edited, ())


@needs_any_name
@pytest.mark.parametrize("plain", [False, True], ids=["substitutes", "plain names"])
def test_recode_moves_a_tree_onto_such_disks(monkeypatch, plain):
    write(files := {name: FILES[name] for name in FILES if name != "e\u0301"})
    if plain:
        encode_under_plain_names(["old"])
    else:
        encode_tree("src", "old")
    for place in PLACES:
        os.mkdir(place)
    Exfat(monkeypatch, *PLACES)
    assert not mojette_ecc.recode("old", PLACES).failures
    assert (restored(PLACES), verify(PLACES).status) == (files, "intact")


def test_a_tree_opens_though_a_copy_has_changed_the_case_of_its_names():
    write(files := {"DCIM/IMG_1.JPG": b"photo"})
    encode_tree("src", "s")
    for path in [*Path("s/DCIM").iterdir(), Path("s/DCIM")]:
        rename(path, path.with_name(path.name.lower()))
    assert restored("s") == files
    assert not encode_tree("src", "s", prune=True).failures
    assert restored("s") == files


def test_only_a_tree_with_substitutes_needs_the_third_version_of_the_manifest():
    def version():
        out = io.BytesIO()
        mojette_ecc.decode_stream([Path("s/mojette-manifest.00.mjt").read_bytes()], out)
        return json.loads(out.getvalue().partition(b"\n")[0])["mojette_tree"]

    write({"a": b"data"})
    encode_tree("src", "s")
    assert version() == 1
    rename(Path("src/a"), Path("src/A"))
    encode_tree("src", "s")
    assert version() == 3


@needs_any_name
@pytest.mark.parametrize("pack", [False, True])
def test_every_file_is_restored_under_a_name_of_its_own_that_is_reported(monkeypatch, pack):
    write(FILES)
    encode_tree("src", PLACES, pack=pack)
    Exfat(monkeypatch, "out")
    for options in {}, {"force": True}, {"force": True, "only": ["a", "docs"]}:
        summary = decode_tree(PLACES, "out", **options)
        assert summary.status == "intact"
        assert sorted(contents("out").values()) == sorted(FILES.values())
    notes = decode_tree(PLACES, "out", force=True).notes
    told = dict(n.split(",")[0].split(" is restored as ") for n in notes if "restored as" in n)
    assert told.keys() == {
        *("a", "docs", "\u00e9", "a:b", "q?.txt", "CON", "dot.", "what?", "what?/why."),
        *("..\\x", "caf\\xe9"),
    }
    assert Path("out", told["q?.txt"]).read_bytes() == FILES["q?.txt"]
    assert decode_tree(PLACES, "out", skip_existing=True).counts == {"skipped": len(FILES)}


@needs_any_name
@pytest.mark.parametrize("options", [{"kept": True}, {"salvage": True}])
def test_kept_and_salvaged_files_get_names_of_their_own_too(monkeypatch, options):
    write(FILES)
    encode_tree("src", "s")
    if "kept" in options:
        shutil.rmtree("src")
        write({"new": b"new"})
        encode_tree("src", "s")
    else:
        for path in Path("s").glob("mojette-manifest.*"):
            path.unlink()
    Exfat(monkeypatch, "out")
    assert decode_tree("s", "out", force=True, **options).counts["restored"] == len(FILES)
    assert sorted(contents("out").values()) == sorted(FILES.values())


@pytest.mark.parametrize("pack", [False, True])
def test_a_name_that_only_windows_can_hold_is_cut_to_fit(monkeypatch, pack):
    long, listdir, lstat, opener = "\u5199" * 100, os.listdir, os.lstat, os.open
    write({"short": b"data"})
    with monkeypatch.context() as patch:
        patch.setattr(os, "listdir", lambda path: [n.replace("short", long) for n in listdir(path)])
        patch.setattr(os, "lstat", lambda path: lstat(os.fspath(path).replace(long, "short")))
        patch.setattr(os, "open", lambda path, *more: opener(path.replace(long, "short"), *more))
        assert not encode_tree("src", "s", pack=pack).failures
    assert list(restored("s").values()) == [b"data"]


def test_a_loose_set_never_takes_the_shards_of_its_twin_and_may_have_any_name(monkeypatch):
    Exfat(monkeypatch, "s", "out")
    wanted = {name: name.encode() for name in ("a", "A", "a:b")}
    for _ in range(2):
        for name, content in wanted.items():
            encode_file(io.BytesIO(content), "s", name=name, force=True)
    assert (len(os.listdir("s")), verify("s").counts) == (18, {"intact": 3})
    for name, content in wanted.items():
        decode_file("s", out := io.BytesIO(), which=name)
        assert out.getvalue() == content
    os.mkdir("out")
    report = decode_file("s", "out", which="a:b")
    assert Path(report.written[0]).read_bytes() == b"a:b"
    assert "a:b is restored as a_b~" in report.notes[0]


@needs_any_name
def test_a_loose_set_keeps_its_own_name_wherever_it_can():
    for name in "a", "A", "a:b":
        encode_file(io.BytesIO(b"data"), "s", name=name)
        assert Path("s", f"{name}.00.mjt").exists()


@needs_links
@pytest.mark.parametrize("refusal", [errno.EPERM, errno.EACCES])
@pytest.mark.parametrize("pack", [False, True])
def test_links_modes_and_times_that_fail_cost_a_note(monkeypatch, mojette, refusal, pack):
    write(files := {"a": b"first", "sub/b": b"second"})
    os.symlink("a", "src/link")
    Exfat(monkeypatch, "s", "out", refusal=refusal).sets_times = False
    assert not encode_tree("src", "s", pack=pack).failures
    os.mkdir("out")
    Path("out/link").write_bytes(b"the user's")
    code, _, err = mojette("decode", "s", "-o", "out", "--force")
    assert (code, contents("out")) == (0, files | {"link": b"the user's"})
    for note in "left out the link to a", "modes were not restored", "times were not restored":
        assert err.count(note) == 1


def test_a_file_that_is_read_only_or_ends_in_exe_is_encoded_once_and_leaves_no_litter():
    write({"setup.exe": b"program", "sub/locked": b"data"})
    os.chmod("src/sub/locked", 0o444)
    assert encode_tree("src", "s").counts == {"encoded": 2}
    assert encode_tree("src", "s").counts == {"unchanged": 2}
    assert not encode_tree("src", "s", pack=True).failures
    assert not [path for path in Path("s").rglob("*") if names.is_temporary(path.name)]
    assert restored("s") == contents("src")


@only_on_windows
def test_what_windows_records_is_writable_only_by_its_owner_elsewhere():
    write({"sub/a": b"data"})
    encode_tree("src", "s")
    assert mojette_ecc.info("s", which="sub/a")[0].mode == 0o644


def test_a_place_inside_another_is_refused():
    write({"a": b"data"})
    with pytest.raises(mojette_ecc.UsageError, match="lies inside"):
        encode_tree("src", ["s", os.path.join("s", "inner")])
