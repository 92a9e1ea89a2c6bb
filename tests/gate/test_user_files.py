"""The user's own files are overwritten only on request, or with a record of what goes."""

import errno
import json
import os
import stat
import zlib
from contextlib import closing
from pathlib import Path
from types import SimpleNamespace

import pytest

from mojette_ecc import RestoreError, StorageError, UsageError
from mojette_ecc.backends.base import Access
from mojette_ecc.gate import outputs, owners, patches, undo
from mojette_ecc.gate.drafts import Draft, temporary_prefix
from mojette_ecc.gate.patches import InPlace, OvertakenError
from mojette_ecc.gate.undo import UndoRecord, read_record, write_record
from tests.damage import noise
from tests.snapshots import all_bytes, contents
from tests.systems import needs_links, needs_modes, not_on_windows

DIGITS = b"0123456789"
OVERTAKEN = r"\bP.f changed during the repair"
OPEN_FILES_STAY = not_on_windows("on Windows nobody can replace a file that is being written")
as_root = pytest.mark.skipif(not owners.is_root(), reason="only root can give a file away")


@pytest.fixture
def file(place):
    Path("P/f").write_bytes(DIGITS)
    os.utime("P/f", (1, 1))
    return Path("P/f")


def record_of(file, spans):
    data = file.read_bytes()
    return write_record("./undo", {"a": 1}, spans, lambda at, n: data[at : at + n], file.stat())


def opened(file, spans):
    return closing(InPlace("P/f", file.stat(), UndoRecord("undo", {}, spans), len(DIGITS)))


def append(file):
    with open(file, "ab") as writer:
        writer.write(b"!")


def mode_of(path):
    return stat.S_IMODE(os.lstat(path).st_mode)


# The record


def test_a_record_covers_its_spans_and_no_byte_more():
    record = UndoRecord("", {}, [(2, 4), (6, 9)])
    for start in range(11):
        for end in range(11):
            assert record.covers(start, end) == (set(range(start, end)) <= {2, 3, 6, 7, 8})


@pytest.mark.parametrize("piece", [1, 3, 1000])
def test_a_record_gives_back_its_bytes_piece_by_piece(file, monkeypatch, synced, piece):
    monkeypatch.setattr(undo, "_PIECE", piece)
    record = record_of(file, [(1, 2), (3, 10)])
    assert record == read_record("./undo") == UndoRecord("./undo", {"a": 1}, [(1, 2), (3, 10)])
    found = {at + n: byte for at, data in record.pieces() for n, byte in enumerate(data)}
    assert found == {at: DIGITS[at] for at in (1, *range(3, 10))}
    assert max(len(data) for _, data in record.pieces()) == min(piece, 7)
    assert synced == ["."]


def test_a_record_is_compressed(file):
    file.write_bytes(bytes(100_000) + noise(1000))
    assert (
        b"".join(data for _, data in record_of(file, [(0, 101_000)]).pieces()) == file.read_bytes()
    )
    assert os.path.getsize("undo") < 2000


@needs_modes
@pytest.mark.parametrize(("mode", "wanted"), [(0o400, 0o600), (0o755, 0o644), (0o666, 0o666)])
def test_a_record_is_as_private_as_its_file(file, mode, wanted):
    file.chmod(mode)
    record_of(file, [])
    assert mode_of("undo") == wanted


def test_any_damage_to_a_record_is_noticed(file):
    record_of(file, [(0, 10)])
    sound = Path("undo").read_bytes()
    head = sound[: sound.index(b"\n") + 1]
    flipped = [sound[:at] + bytes([sound[at] ^ 2]) + sound[at + 1 :] for at in range(len(sound))]
    cut = [sound[:at] for at in range(len(sound))]
    others = [head + zlib.compress(DIGITS[:9]), head + zlib.compress(DIGITS + b"!"), b"00000000 \n"]
    for damaged in (*flipped, *cut, *others):
        Path("undo").write_bytes(damaged)
        with pytest.raises(RestoreError, match=r"^the undo record undo is damaged"):
            read_record("undo").require_sound()


def test_a_record_of_a_later_release_or_none_at_all_is_named(place):
    with pytest.raises(StorageError, match=r"^cannot read undo: "):
        read_record("undo")
    head = json.dumps({"mojette_undo": 2}).encode()
    Path("undo").write_bytes(b"%08x %s\n" % (zlib.crc32(head), head))
    with pytest.raises(RestoreError, match=r"^undo was written by a newer"):
        read_record("undo")


# Writing in place


def test_bytes_on_record_can_be_overwritten_and_cut_and_new_ones_need_none(file):
    with opened(file, [(2, 4), (8, 10)]) as out:
        out.resize(10)
        assert out.has_written is False
        out.write(2, b"ab")
        assert out.has_written
        out.write(8, b"cdef")
        out.resize(14)
        out.resize(9)
        out.sync()
        out.take_back(2, b"2")
    assert file.read_bytes() == b"012b4567c"


def test_what_was_written_in_place_is_synced(file, monkeypatch):
    inodes = []
    monkeypatch.setattr(os, "fsync", lambda descriptor: inodes.append(os.fstat(descriptor).st_ino))
    with opened(file, []) as out:
        out.sync()
    assert inodes == [file.stat().st_ino]


def test_a_draft_can_be_written_at_any_offset(place):
    with Draft(place, "f", "f", Access()) as draft, closing(patches.Patcher.of(draft)) as out:
        out.write(2, b"b")
        assert Path(draft.path).read_bytes() == b"\0\0b"


def test_cutting_counts_as_writing(file):
    with opened(file, [(8, 10)]) as out:
        out.resize(8)
        assert out.has_written


@pytest.mark.parametrize("step", [("write", 1, b"ab"), ("write", 3, b"ab"), ("resize", 2)])
def test_a_byte_that_is_not_on_record_stays(file, step):
    with (
        opened(file, [(2, 4)]) as out,
        pytest.raises(StorageError, match=r"^P/f: the undo record lacks"),
    ):
        getattr(out, step[0])(*step[1:])
    assert file.read_bytes() == DIGITS


def replace(file):
    os.link(file, "P/first")
    os.replace("P/new", file)


@pytest.mark.parametrize(
    "other_writer", [append, os.utime, pytest.param(replace, marks=OPEN_FILES_STAY)]
)
def test_another_writer_stops_the_next_write(file, other_writer):
    with opened(file, [(0, 10)]) as out:
        other_writer(file)
        left = all_bytes("P")
        with pytest.raises(OvertakenError, match=OVERTAKEN):
            out.write(0, b"a")
    assert all_bytes("P") == left


def test_a_line_that_is_appended_during_a_write_is_noticed(file, monkeypatch):
    monkeypatch.setattr(patches, "write_fully", lambda *_: append(file))
    with opened(file, [(0, 10)]) as out, pytest.raises(OvertakenError, match=OVERTAKEN):
        out.write(0, b"a")


# Replacing


def rewrite(place, seen, record="P/old"):
    with Draft(place, "f", "f", Access()) as draft:
        draft.write(b"rewritten")
        patches.replace_file(draft, seen, UndoRecord(record, {}, []))


@pytest.mark.parametrize("has_links", [True, False])
def test_a_file_that_is_as_it_was_seen_is_replaced(place, file, synced, breaking, has_links):
    if not has_links:
        breaking(os, "link", errno.EPERM)
    rewrite(place, file.stat())
    assert (contents("P"), synced) == ({"old": b"old", "new": b"new", "f": b"rewritten"}, ["P"])


def test_no_file_is_replaced_once_its_record_has_gone(place, file):
    with pytest.raises(StorageError, match=r"\bP.f: its undo record has gone"):
        rewrite(place, file.stat(), record="nowhere")
    assert file.read_bytes() == DIGITS


@pytest.mark.parametrize("when", ["before", "at the last moment"])
def test_a_file_that_is_written_to_is_not_replaced(place, file, monkeypatch, when):
    def publish(*arguments, real=Draft.publish_over):
        # A second name could not be made on another disk, as the current folder may be.
        assert os.listdir() == ["P"]
        append(file)
        real(*arguments)

    seen = file.stat()
    if when == "before":
        append(file)
    else:
        monkeypatch.setattr(Draft, "publish_over", publish)
    with pytest.raises(OvertakenError, match=OVERTAKEN):
        rewrite(place, seen)
    assert contents("P") == {"old": b"old", "new": b"new", "f": DIGITS + b"!"}


@pytest.mark.parametrize("has_links", [True, False])
@pytest.mark.parametrize("repaired", [True, False])
def test_a_file_that_was_kept_beside_comes_back(file, breaking, has_links, repaired):
    if not has_links:
        breaking(os, "link", errno.EPERM)
    patches.keep_beside("P/f", "P/kept")
    assert (Path("P/kept").read_bytes(), file.exists()) == (DIGITS, has_links)
    if repaired:
        os.replace("P/new", file)
    patches.bring_back("P/kept", "P/f", file.stat() if repaired else None)
    assert (file.read_bytes(), os.path.exists("P/kept")) == (DIGITS, False)


def test_keeping_and_bringing_back_overwrite_nothing(file):
    seen = file.stat()
    append(file)
    before = all_bytes("P")
    with pytest.raises(FileExistsError):
        patches.keep_beside("P/f", "P/old")
    for status in (seen, None):
        with pytest.raises(OvertakenError, match=OVERTAKEN):
            patches.bring_back("P/old", "P/f", status)
    assert all_bytes("P") == before


def test_a_new_folder_takes_no_name_that_holds_anything(place):
    os.mkdir("draft")
    with pytest.raises(OSError, match=r"not empty|exists"):
        patches.name_folder("draft", "P")
    patches.name_folder("draft", "free")
    assert sorted(os.listdir()) == ["P", "free"]


# Outputs


@pytest.mark.parametrize("make", [Path.touch, Path.mkdir, lambda path: path.symlink_to("P")])
def test_what_is_in_the_way_of_an_output_goes_only_by_force(place, log, make):
    outputs.clear_way("out", log, force=False)
    make(Path("out"))
    with pytest.raises(UsageError, match=r"^out already exists"):
        outputs.clear_way("out", log, force=False)
    outputs.clear_way("out", log, force=True)
    assert (os.listdir(), log.reasons) == (["P"], {"out": "asked for"})


@needs_links
@pytest.mark.parametrize("name", ["free", "old"])
def test_a_link_takes_a_free_name_or_by_force_a_taken_one(place, log, monkeypatch, name):
    def symlink(target, path, real=os.symlink):
        tried.append(os.path.dirname(path))
        real(target, path)

    tried = []
    monkeypatch.setattr(os, "symlink", symlink)
    assert outputs.make_link("new", f"P/{name}", log, force=True) is True
    assert contents("P") == {"old": b"old", "new": b"new", name: "new"}
    assert log.reasons == ({"P/old": "asked for"} if name == "old" else {})
    assert tried == ["P"] * (2 if name == "old" else 1)


@needs_links
def test_a_link_that_cannot_be_made_displaces_nothing(place, breaking):
    with pytest.raises(UsageError, match=r"^P/old already exists"):
        outputs.make_link("new", "P/old", None, force=False)
    breaking(os, "symlink", errno.EPERM)
    assert outputs.make_link("new", "P/old", None, force=True) is False
    breaking(os, "symlink", errno.EIO)
    with pytest.raises(OSError, match="Input/output error"):
        outputs.make_link("new", "P/old", None, force=True)
    assert contents("P") == {"old": b"old", "new": b"new"}


def test_a_folder_that_holds_files_stays_even_by_force(place):
    with pytest.raises(OSError, match="not empty"):
        outputs.clear_way("P", None, force=True)


def test_a_text_file_is_replaced_only_by_force(file):
    with pytest.raises(FileExistsError):
        outputs.open_text("P/f", force=False)
    for name, force in (("P/f", True), ("P/free", False)):
        with outputs.open_text(name, force=force) as text:
            text.write("é")
        assert Path(name).read_bytes() == "é".encode()


def test_a_device_is_written_at_once(file):
    with outputs.open_device("P/f") as device:
        device.write(b"now")
        assert file.read_bytes() == b"now"


def test_a_small_file_takes_only_a_free_name(place, monkeypatch):
    os.symlink("nowhere", "P/link")
    monkeypatch.setattr(os, "write", lambda file, data, real=os.write: real(file, data[:2]))
    small = outputs.SmallFiles()
    written = [small.write("P/", name, [b"abc", b"de"], 0o640, 5) for name in ("old", "link", "f")]
    assert written == [False, False, True]
    assert contents("P") == {"old": b"old", "new": b"new", "link": "nowhere", "f": b"abcde"}
    assert (mode_of("P/f"), os.stat("P/f").st_mtime_ns) == (0o640, 5)
    small.write("P/", "private", [], None, None)
    assert mode_of("P/private") == 0o600


@pytest.mark.parametrize("call", ["open", "write"])
def test_a_small_file_that_fails_leaves_no_draft(place, breaking, call):
    breaking(os, call)
    with pytest.raises(StorageError, match=r"^cannot write P/f: Input/output error"):
        outputs.SmallFiles().write("P/", "f", [b"abc"], None, None)
    assert sorted(os.listdir("P")) == ["new", "old"]


# Owners


@as_root
@pytest.mark.parametrize(
    ("may_change", "mode", "outcome"),
    [
        ("owner", 0o660, (4242, 4000, 0o660, True)),
        ("group", 0o640, (0, 4000, 0o640, True)),
        ("group", 0o604, (0, 4000, 0o604, False)),
        ("group", None, (0, 4000, 0o640, True)),
        ("nothing", None, (0, 0, 0o640, False)),
        ("nothing", 0o660, (0, 0, 0o600, False)),
        ("nothing", 0o775, (0, 0, 0o755, True)),
    ],
)
def test_a_new_file_is_handed_over_as_far_as_we_may(file, monkeypatch, may_change, mode, outcome):
    def chown(path, user, group, real=os.chown):
        if may_change == "nothing" or (may_change == "group" and user != -1):
            raise PermissionError
        real(path, user, group)

    os.chown("P/old", 4242, 4000)
    file.chmod(0o640)
    monkeypatch.setattr(os, "chown", chown)
    is_readable = owners.hand_over("P/f", os.stat("P/old"), mode)
    assert (file.stat().st_uid, file.stat().st_gid, mode_of(file), is_readable) == outcome


@as_root
def test_root_can_read_whatever_cannot_be_handed_to_it(file, breaking):
    os.chown(file, 4242, 4000)
    file.chmod(0o600)
    for call in ("chown", "chmod"):
        breaking(os, call, errno.EPERM)
    assert owners.hand_over("P/f", os.stat("P/old"), 0o600)


@pytest.mark.parametrize(
    ("platform", "user", "is_root"), [("linux", 0, True), ("linux", 1, False), ("win32", 0, False)]
)
def test_who_is_root(monkeypatch, platform, user, is_root):
    monkeypatch.setattr(owners, "sys", SimpleNamespace(platform=platform))
    monkeypatch.setattr(os, "geteuid", lambda: user, raising=False)
    assert owners.is_root() is is_root


def test_windows_has_no_owner_to_hand_a_file_to(monkeypatch):
    monkeypatch.setattr(owners, "sys", SimpleNamespace(platform="win32"))
    assert owners.hand_over("nowhere", None) is True


def test_a_read_only_file_stays_so_where_removing_a_name_makes_it_writable(file, monkeypatch):
    def remove_as_windows_does(path):
        os.chmod(path, 0o600)
        os.unlink(path)

    file.chmod(0o444)
    patches.keep_beside("P/f", "P/kept")
    monkeypatch.setattr(patches, "remove_file", remove_as_windows_does)
    patches.bring_back("P/kept", "P/f", None)
    assert (mode_of(file), os.path.exists("P/kept")) == (0o444, False)


def test_text_is_written_as_utf_8_under_any_locale(place, monkeypatch):
    def open_in_latin_1(path, mode, encoding=None):
        return open(path, mode, encoding=encoding or "latin-1")

    monkeypatch.setattr(outputs, "open", open_in_latin_1, raising=False)
    with outputs.open_text("text", force=False) as out:
        out.write("é")
    assert Path("text").read_bytes() == "é".encode()


@needs_modes
def test_a_record_is_private_while_it_is_written(file):
    seen = []

    def read(*_):
        seen.extend(map(mode_of, Path().glob(f"{temporary_prefix('undo')}*")))
        return DIGITS

    write_record("./undo", {}, [(0, 10)], read, file.stat())
    assert seen == [0o600]
