"""The gate acts only if the grounds hold, and logs what it did."""

import errno
import io
import os
from pathlib import Path
from types import SimpleNamespace

import pytest

import mojette_ecc
from mojette_ecc import StorageError
from mojette_ecc.backends.base import Access, Contents, Spot
from mojette_ecc.backends.local import LocalPlace
from mojette_ecc.gate import rules
from mojette_ecc.gate.rehearsal import Rehearsal, is_rehearsal, real_of, rehearsed
from mojette_ecc.gate.rules import AskedFor, Foreseen, Ours, Superseded, WorseCopy
from mojette_ecc.gate.sets import Heir, is_whole, spots_of
from mojette_ecc.repository.listing import survey
from mojette_ecc.shards.sets import find_sets
from mojette_ecc.support.sources import BufferSource
from tests.damage import noise
from tests.snapshots import contents

UNTOUCHED = {"old": b"old", "new": b"new"}


def lying_in(name):
    """A successor that needs this one file."""
    return SimpleNamespace(
        is_whole_without=lambda doomed: (os.path.realpath("P"), name) not in doomed
    )


HOLDING = [
    (Superseded([lying_in("new")]), "superseded"),
    (AskedFor(), "asked for"),
    (AskedFor([lying_in("new")]), "asked for"),
    (WorseCopy(SimpleNamespace(is_read_back=True)), "worse copy"),
]
FAILING = [
    Superseded([]),
    Superseded([lying_in("old")]),
    Superseded([lying_in("new"), lying_in("old")]),
    AskedFor([lying_in("new"), lying_in("old")]),
    WorseCopy(SimpleNamespace(is_read_back=False)),
    Ours(),
    Foreseen(),
]


@pytest.mark.parametrize(("grounds", "reason"), HOLDING)
def test_a_file_goes_on_grounds_that_hold(place, log, grounds, reason):
    assert rules.remove([Spot(place, "old"), Spot(place, "gone already")], grounds, log) is True
    assert contents("P") == {"new": b"new"}
    assert (log.reasons, log.foreseen) == ({"P/old": reason}, False)


@pytest.mark.parametrize(("grounds", "reason"), HOLDING)
def test_a_file_is_replaced_on_grounds_that_hold(place, log, grounds, reason):
    rules.rename_over(Spot(place, "new"), "old", grounds, log)
    assert (contents("P"), log.reasons) == ({"old": b"new"}, {"P/old": reason})


@pytest.mark.parametrize("grounds", FAILING)
def test_nothing_goes_on_grounds_that_fail(place, log, grounds):
    assert rules.remove([Spot(place, ".mojette-mark"), Spot(place, "old")], grounds, log) is False
    with pytest.raises(StorageError, match=r"^P/old may still be needed"):
        rules.rename_over(Spot(place, "new"), "old", grounds, log)
    assert (contents("P"), log.reasons) == (UNTOUCHED, {})


def test_a_mark_is_ours_and_needs_no_log(place):
    Path("P/.mojette-behind").touch()
    assert rules.remove([Spot(place, ".mojette-behind")], Ours(), None)
    assert contents("P") == UNTOUCHED


def test_a_failure_to_remove_or_to_sync_names_the_file(place, log, breaking):
    breaking(LocalPlace, "remove")
    breaking(LocalPlace, "sync")
    with pytest.raises(StorageError, match=r"^cannot remove P/old: Input/output error"):
        rules.remove([Spot(place, "old")], AskedFor(), log)
    with pytest.raises(StorageError, match=r"^cannot sync P: Input/output error"):
        rules.sync_all([place])
    assert not log.reasons


def test_each_place_is_synced_once(place, synced):
    rules.sync_all([place, LocalPlace("P"), LocalPlace(".")])
    assert synced == ["P", "."]


def test_a_plain_rename_takes_only_a_free_name(place):
    with pytest.raises(FileExistsError, match="old has appeared meanwhile") as raised:
        rules.rename(Spot(place, "new"), "old")
    assert (raised.value.errno, contents("P")) == (errno.EEXIST, UNTOUCHED)
    rules.rename(Spot(place, "new"), "free")
    assert contents("P") == {"old": b"old", "free": b"new"}


def test_a_name_that_was_just_vacated_costs_no_request(place, breaking):
    breaking(LocalPlace, "size")
    rules.rename(Spot(place, "new"), "free", just_vacated=True)
    assert contents("P") == {"old": b"old", "free": b"new"}


def test_only_an_empty_folder_goes(place):
    os.mkdir("P/empty")
    for folder in (place, place.child("empty")):
        rules.remove_empty_folder(folder)
    assert sorted(os.listdir("P")) == ["new", "old"]


def the_set(place):
    (found,) = survey([Spot(place, name) for name in sorted(os.listdir("P"))], {}).sets
    return found


@pytest.fixture
def shards(place):
    data = io.BytesIO(noise(200_000))
    mojette_ecc.encode_file(data, "P", 2, 1, name="f", stripe_size=64 << 10, threads=1)
    return [Path(f"P/f.0{number}.mjt") for number in range(3)]


def test_a_set_is_whole_without_a_shard_only_if_it_has_another_copy(place, shards):
    assert is_whole(the_set(place))
    assert not Heir(the_set(place)).is_whole_without({(place.key, "f.01.mjt")})
    Path("P/copy.mjt").write_bytes(shards[1].read_bytes())
    assert Heir(the_set(place)).is_whole_without({(place.key, "f.01.mjt")})


@pytest.mark.parametrize("harm", ["gone", "cut", "all cut", "in an archive"])
def test_a_set_is_not_whole_unless_each_shard_is_a_file_of_the_right_size(place, shards, harm):
    first = shards[0].read_bytes()
    for shard in shards if harm == "all cut" else shards[:1]:
        shard.write_bytes(shard.read_bytes()[:40_960])
    if harm in ("gone", "in an archive"):
        shards[0].unlink()
    if harm == "in an archive":
        Path("P/backup.tar").write_bytes(bytes(512) + first)
    assert not is_whole(the_set(place))
    assert "backup.tar" not in [spot.name for spot in spots_of(the_set(place))]


def test_a_renamed_shard_and_a_shifted_one_are_still_copies(place, shards):
    shards[0].rename("P/renamed")
    shards[1].write_bytes(b"junk" + shards[1].read_bytes())
    sizes = {spot.name: spot.size for spot in spots_of(the_set(place))}
    assert sizes == {
        name: os.path.getsize(f"P/{name}") for name in ("renamed", "f.01.mjt", "f.02.mjt")
    }


def test_a_shard_in_memory_is_no_copy_that_could_be_removed(shards):
    (found,) = find_sets([BufferSource(shard.read_bytes(), shard.name) for shard in shards])[0]
    assert spots_of(found) == []


def test_a_rehearsal_logs_a_removal_and_changes_nothing(place, log):
    stage = Rehearsal(place)
    assert rules.remove([Spot(stage, "old")], Foreseen(), log)
    rules.rename(Spot(stage, "new"), "free")
    stage.child("sub").make()
    file = stage.create("file", Access())
    assert file.write(b"four") == 4
    file.finish()
    assert (log.reasons, log.foreseen) == ({"P/old": "superseded"}, True)
    assert sorted(os.listdir("P")) == ["new", "old"]


def test_a_rehearsal_reads_the_real_place(place):
    stage = Rehearsal(place)
    for name in ("label", "key", "remote", "atomic", "cost"):
        assert getattr(stage, name) == getattr(place, name)
    assert (stage.list(), stage.size("old")) == (place.list(), 3)
    assert stage.access("old") == place.access("old")
    source = stage.source(Spot(stage, "old"))
    assert (bytes(source.read(0, 3)), source.spot.place) == (b"old", stage)
    source.close()
    assert (real_of(stage), real_of(place)) == (place, place)
    assert is_rehearsal(stage.child("sub"))
    assert (rehearsed([stage]), rehearsed([place])) == (True, False)


def test_a_rehearsal_takes_the_lock_of_the_real_place(place, monkeypatch):
    monkeypatch.setattr(LocalPlace, "lock", lambda _, name: f"lock of {name!r}")
    assert [Rehearsal(place).lock(), Rehearsal(place).lock("f")] == ["lock of ''", "lock of 'f'"]


def test_a_folder_that_the_real_run_would_make_is_empty_in_a_rehearsal(place):
    assert Rehearsal(place.child("sub"), made=True).list() == Contents({}, set())
    with pytest.raises(FileNotFoundError):
        Rehearsal(place).child("sub").list()


def test_a_place_that_holds_less_than_it_was_given_is_not_believed(place):
    rules.require_stored([Spot(place, "old", 3)])
    with pytest.raises(StorageError, match=r"^cannot confirm P.old: the place holds 3 of its 4 b"):
        rules.require_stored([Spot(place, "new", 3), Spot(place, "old", 4)])
