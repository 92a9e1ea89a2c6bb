"""A draft gets its name only when asked to, and leaves nothing behind otherwise."""

import errno
import os
import stat
from pathlib import Path
from types import SimpleNamespace

import pytest

from mojette_ecc import StorageError, UsageError
from mojette_ecc.backends.base import Access, Spot
from mojette_ecc.backends.local import LocalFile, LocalPlace
from mojette_ecc.gate import checked, drafts
from mojette_ecc.gate.checked import CheckedDraft
from mojette_ecc.gate.drafts import Draft, is_temporary, sweep, temporary, temporary_prefix
from mojette_ecc.gate.rehearsal import Rehearsal
from mojette_ecc.gate.rules import AskedFor, WorseCopy
from tests.snapshots import contents
from tests.systems import WINDOWS, not_on_windows

UNTOUCHED = {"old": b"old", "new": b"new"}


def draft_of(place, name, kind=Draft, **how):
    return kind(place, name, "stem", Access(0o600), **how)


@pytest.mark.parametrize("publish", [Draft.publish, Draft.publish_as_listed])
@pytest.mark.parametrize("direct", [False, True])
def test_a_published_draft_stays(place, publish, direct):
    with draft_of(place, "f", direct=direct) as draft:
        assert draft.write(b"data") == 4
        assert Path(draft.path).read_bytes() == b"data"
        assert (
            draft.temporary == "f"
            if direct
            else draft.temporary.startswith(temporary_prefix("stem"))
        )
        draft.finish()
        publish(draft)
    assert contents("P") == {**UNTOUCHED, "f": b"data"}
    assert WINDOWS or stat.S_IMODE(os.stat("P/f").st_mode) == 0o600


@pytest.mark.parametrize(("direct", "finished"), [(False, False), (False, True), (True, True)])
def test_a_draft_that_is_not_published_goes(place, direct, finished):
    with draft_of(place, "f", direct=direct) as draft:
        if finished:
            draft.finish()
    assert contents("P") == UNTOUCHED


def test_an_unfinished_upload_removes_nothing_as_its_name_is_anothers(place, monkeypatch):
    monkeypatch.setattr(LocalPlace, "create", Rehearsal.create)
    with draft_of(place, "old", direct=True) as draft:
        draft.write(b"data")
    assert contents("P") == UNTOUCHED


def test_a_failure_to_clear_a_draft_away_hides_no_other_error(place, breaking):
    with pytest.raises(KeyError), draft_of(place, "f"):
        breaking(LocalFile, "close")
        breaking(LocalPlace, "remove")
        raise KeyError


def test_a_draft_is_synced_before_it_is_named(place, monkeypatch):
    seen = []
    monkeypatch.setattr(os, "fsync", lambda _: seen.append(os.path.exists("P/f")))
    with draft_of(place, "f") as draft:
        draft.publish()
    assert seen == [False]


def test_a_name_that_is_taken_is_neither_replaced_nor_withdrawn(place):
    with draft_of(place, "old") as draft:
        draft.withdraw()
        with pytest.raises(UsageError, match=r"^P/old already exists. Use --force"):
            draft.publish()
        draft.withdraw()
    assert contents("P") == UNTOUCHED


def test_a_name_that_was_free_can_be_withdrawn(place):
    with draft_of(place, "f") as draft:
        draft.publish()
        for _ in range(2):
            draft.withdraw()
    assert contents("P") == UNTOUCHED


def test_a_draft_replaces_a_file_on_its_grounds(place, log):
    with draft_of(place, "old") as draft:
        draft.write(b"data")
        draft.publish_over(AskedFor(), log)
    assert (contents("P")["old"], log.reasons) == (b"data", {"P/old": "asked for"})


@pytest.mark.parametrize(
    "failing",
    [(LocalPlace, "create"), (LocalFile, "write"), (LocalFile, "finish"), (LocalPlace, "rename")],
)
def test_an_error_names_the_file_and_not_its_draft(place, breaking, failing):
    breaking(*failing)
    expected = pytest.raises(StorageError, match=r"^cannot write P/f: Input/output error")
    with expected, draft_of(place, "f") as draft:
        draft.write(b"data")
        draft.finish()
        draft.publish()
    assert contents("P") == UNTOUCHED


def test_a_draft_passes_on_the_size_to_expect(place, monkeypatch):
    sizes = []
    monkeypatch.setattr(LocalFile, "expect", lambda _, size: sizes.append(size))
    with draft_of(place, "f") as draft:
        draft.expect(7)
    assert sizes == [7]


def test_only_our_own_names_are_temporary():
    name = temporary("a")
    assert is_temporary(name)
    assert is_temporary(name.removesuffix(".draft") + ".part")
    assert not any(map(is_temporary, (".mojette-tree", f"{name}.bak", name[1:], "film.part")))


@pytest.mark.parametrize("dry_run", [False, True])
def test_a_sweep_takes_abandoned_drafts_alone(place, log, dry_run):
    Path("P", abandoned := temporary("a")).touch()
    with draft_of(place, "f") as live:
        names = ["old", temporary("gone"), abandoned]
        sweep([Spot(Rehearsal(place) if dry_run else place, name) for name in names[::2]], log)
        sweep([Spot(place, live.temporary), Spot(place, names[1])], log)
        assert os.path.exists(live.path)
    assert log.reasons == {f"P/{abandoned}": "left over"}
    assert contents("P").keys() - UNTOUCHED.keys() == ({abandoned} if dry_run else set())


def test_a_sweep_of_a_server_costs_one_request_a_draft(place, log, monkeypatch, breaking):
    Path("P", abandoned := temporary("a")).touch()
    monkeypatch.setattr(place, "remote", True, raising=False)
    breaking(LocalPlace, "size")
    sweep([Spot(place, abandoned)], log)
    assert list(log.reasons) == [f"P/{abandoned}"]


@pytest.mark.parametrize("remote", [False, True])
def test_a_shard_replaces_another_only_once_it_has_been_read_back(place, monkeypatch, remote):
    monkeypatch.setattr(checked, "_CHUNK_BYTES", 3)
    monkeypatch.setattr(place, "remote", remote, raising=False)
    with draft_of(place, "old", CheckedDraft) as draft:
        assert [draft.write(b"good"), draft.write(b" bytes"), draft.size] == [4, 6, 10]
        with pytest.raises(StorageError, match="may still be needed"):
            draft.publish_over(WorseCopy(draft), None)
        draft.read_back()
        draft.publish_over(WorseCopy(draft), None)
    assert contents("P")["old"] == b"good bytes"


def test_a_shard_on_a_server_is_read_back_in_chunks_without_asking_its_size(
    place, monkeypatch, breaking
):
    def source(self, spot, real=LocalPlace.source):
        found = real(self, spot)
        read = found.read
        found.expect = lambda *span: calls.append(span)
        found.read = lambda at, size, scratch: calls.append((at, size)) or read(at, size, scratch)
        return found

    calls = []
    monkeypatch.setattr(checked, "_CHUNK_BYTES", 3)
    monkeypatch.setattr(place, "remote", True, raising=False)
    monkeypatch.setattr(LocalPlace, "source", source)
    breaking(LocalPlace, "size")
    with draft_of(place, "f", CheckedDraft) as draft:
        draft.write(b"good")
        draft.read_back()
    assert calls == [(0, 4), (0, 3), (3, 1)]


@pytest.mark.parametrize("stored", [b"g00d", b"goo", b"goods"])
def test_a_shard_that_was_stored_wrongly_is_not_read_back(place, stored):
    with draft_of(place, "old", CheckedDraft) as draft:
        draft.write(b"good")
        Path(draft.path).write_bytes(stored)
        with pytest.raises(
            StorageError, match=r"^cannot write P/old: it does not read back as written$"
        ):
            draft.read_back()
        assert not draft.is_read_back


def test_a_shard_that_cannot_be_read_back_is_named(place, breaking):
    breaking(LocalPlace, "source")
    expected = pytest.raises(StorageError, match=r"^cannot read back P/f: ")
    with expected, draft_of(place, "f", CheckedDraft) as draft:
        draft.read_back()


def test_only_what_a_short_write_took_counts(place, monkeypatch):
    monkeypatch.setattr(
        LocalFile, "write", lambda file, data, real=LocalFile.write: real(file, data[:2])
    )
    with draft_of(place, "f", CheckedDraft) as draft:
        assert (draft.write(b"good"), draft.size) == (2, 2)
        draft.read_back()
        assert draft.is_read_back


def test_a_full_place_is_held_back_so_that_the_other_shards_go_on(place, breaking):
    with draft_of(place, "f", CheckedDraft) as draft:
        breaking(LocalFile, "write", errno.ENOSPC)
        assert draft.write(b"good") == 4
        breaking(LocalFile, "write", errno.EIO)
        assert draft.write(b"more") == 4
        assert "No space left" in str(draft.error)


@pytest.mark.parametrize("platform", ["linux", "win32"])
def test_attributes_are_synced_with_a_draft_except_on_windows(place, monkeypatch, platform):
    calls = []
    monkeypatch.setattr(drafts, "sys", SimpleNamespace(platform=platform))
    monkeypatch.setattr(os, "fsync", lambda _: calls.append("sync"))
    monkeypatch.setattr(drafts, "set_attributes", lambda *given: calls.append(given) or ["times"])
    with draft_of(place, "f") as draft:
        assert draft.finish_with(0o640, 5) == ["times"]
    setting = (draft.path, 0o640, 5)
    assert calls[:2] == (["sync", setting] if platform == "win32" else [setting, "sync"])


@not_on_windows("its rules for names are known, and not tried out")
def test_a_probe_of_names_clears_what_a_killed_one_has_left_and_nothing_else(place, monkeypatch):
    others = temporary("stem")
    Path("P", others).write_bytes(b"")
    with monkeypatch.context() as killed:
        killed.setattr(os, "unlink", lambda _: None)
        drafts.name_rules(place)
    assert len(contents("P")) > len(UNTOUCHED) + 1
    drafts.name_rules(place)
    assert contents("P") == {**UNTOUCHED, others: b""}


def test_a_file_that_does_not_count_its_bytes_has_taken_them_all(place, monkeypatch):
    monkeypatch.setattr(LocalFile, "write", lambda *_: None)
    with draft_of(place, "f") as draft:
        draft.write(memoryview(b"data").cast("H"))
        assert draft.size == 4
