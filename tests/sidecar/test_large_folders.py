"""Folders whose lists of files do not stay in memory."""

import os
import random
import shutil
import sqlite3
import tracemalloc
from functools import partial

import pytest

import mojette_ecc
from mojette_ecc import protect, repair, verify
from mojette_ecc.sidecar.format.catalog import Catalog, parse_catalog
from mojette_ecc.sidecar.protect import grouping
from mojette_ecc.sidecar.store.store import Store
from mojette_ecc.support import spilling
from tests.damage import noise
from tests.sidecar.harm import put, rot
from tests.snapshots import contents, snapshot
from tests.systems import WINDOWS

ODD = "\u00e9" if WINDOWS else "\udce9"


def test_a_ledger_on_disk_behaves_as_a_sorted_dict(little_memory):
    rng, ledger, model = random.Random(0), spilling.Ledger(), {}
    keys = ["", "a", "a/b", "a\x01", "é", "\udce9", "\U0001f600", "\uffff", *map(str, range(1500))]
    for key in keys + rng.choices(keys, k=500):
        ledger[key] = model[key] = rng.choice([None, 1 << 90, key])
        assert ledger.get(other := rng.choice(keys), 7) == model.get(other, 7)
    assert list(ledger.items()) == sorted(model.items())
    gone = [*rng.sample(keys, 700), "never"]
    assert ledger.pop(gone) == [model.pop(key, None) for key in gone]
    assert (len(ledger), [key in ledger for key in keys]) == (
        len(model),
        [k in model for k in keys],
    )


def test_a_folder_is_treated_alike_with_its_lists_in_memory_and_on_disk(small_groups, monkeypatch):
    def story(top):
        rng = random.Random(0)
        for number in range(160):
            put(f"{top}/{number // 8}/{ODD}{number}", noise(rng.choice([0, 90, 20_000]), number))
        if not WINDOWS:
            os.symlink("0", f"{top}/link")
        yield protect(top, redundancy=0.3)
        os.rename(f"{top}/3", f"{top}/three"), shutil.rmtree(f"{top}/4")
        for name in [name for name, content in sorted(contents(top).items()) if content][::30]:
            rot(f"{top}/{name}")
        put(f"{top}/5/{ODD}40", b"edited"), put(f"{top}/new", b"new")
        yield from (verify(top), protect(top, exclude="7"), repair(top))
        yield from (protect(top, prune=True), verify(top))

    def told(top):
        for summary in story(top):
            groups = Store(f"{top}.mjp", True).read().groups
            yield summary.counts, sorted([(e.path, e.former) for e in g.entries] for g in groups)

    in_memory = list(told("a"))
    monkeypatch.setattr(spilling, "HELD", 3)
    assert list(told("b")) == in_memory
    assert (in_memory[-1][0], contents("a")) == ({"intact": 153}, contents("b"))


def test_memory_does_not_follow_the_number_of_files(monkeypatch):
    monkeypatch.setattr(spilling, "HELD", 50)
    monkeypatch.setattr(spilling, "MEMORY_BYTES", 4096)
    monkeypatch.setattr(grouping, "_GROUP_WEIGHT", 1 << 20)
    protect(put("warm/up", b"imports").parent), verify("warm")
    peaks = []
    for top, count in (("few", 300), ("many", 1200)):
        for number in range(count):
            put(f"{top}/{number}", b"content")
        protect(top)
        tracemalloc.start()
        try:
            assert protect(top).counts == {"unchanged": count}
            assert verify(top).counts == {"intact": count}
            peaks.append(tracemalloc.get_traced_memory()[1])
        finally:
            tracemalloc.stop()
    assert peaks[1] - peaks[0] < 900 * 100


def test_a_full_temporary_folder_is_an_error_and_prunes_nothing(little_memory, monkeypatch):
    def connect(*arguments, real=sqlite3.connect, **options):
        database = real(*arguments, **options)
        database.execute("PRAGMA max_page_count = 2")
        return database

    for number in range(60):
        put(f"d/{number:0100}", b"content")
    protect("d")
    put("d/new", b"An unchanged folder needs no list.")
    before = snapshot(".")
    monkeypatch.setattr(sqlite3, "connect", connect)
    for action in (partial(protect, prune=True), verify, repair):
        with pytest.raises(mojette_ecc.StorageError, match="TMPDIR"):
            action("d")
    assert snapshot(".") == before


def test_a_catalog_that_lists_a_file_in_two_groups_is_refused():
    for top in "ab":
        protect(put(f"{top}/same", b"content").parent)
    groups = tuple(Store(f"{top}.mjp", True).read().groups[0] for top in "ab")
    with pytest.raises(ValueError, match="twice"):
        parse_catalog(Catalog("a", "", 100_000, groups=groups).pack())
