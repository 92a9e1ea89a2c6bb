"""A folder that grows is as well protected as one that was protected at once."""

import os
import random
import shutil
from collections import Counter
from dataclasses import replace
from pathlib import Path

import pytest

import mojette_ecc
from mojette_ecc import protect, repair, verify
from mojette_ecc.sidecar.describing import sure_of
from mojette_ecc.sidecar.format.catalog import Catalog, Group, ProtectedFile
from mojette_ecc.sidecar.format.layout import plan_layout
from mojette_ecc.sidecar.names import parents
from mojette_ecc.sidecar.protect import planning
from mojette_ecc.sidecar.store import index
from mojette_ecc.sidecar.store.store import Store
from tests.damage import noise
from tests.sidecar.harm import put, rot
from tests.snapshots import contents

MIB = 1 << 20


def album(name, count, size):
    return [(f"{name}/{number}", int(size())) for number in range(count)]


def albums(rng):
    return [album(n, 12, lambda: 500_000) for n in range(50)]


def months_in_years(rng):
    return [
        album(f"{n // 6}/{n % 6}/raw", rng.randint(2, 20), lambda: rng.uniform(2, 6) * MIB)
        for n in range(40)
    ]


def one_file_a_run(rng):
    first = [file for n in range(20) for file in album(n, 10, lambda: MIB)]
    return [first, *([(f"new{n // 25}/{n}", 400_000)] for n in range(50))]


def one_huge_run(rng):
    small = [album(n, 5, lambda: MIB) for n in range(16)]
    return [*small[:8], album("huge", 600, lambda: MIB), *small[8:]]


def first_folder_becomes_small(rng):
    return [album("first", 40, lambda: MIB), *(album(n, 16, lambda: MIB) for n in range(52))]


def mixed_sizes(rng):
    return [album(f"{n // 6}/{n}", 20, lambda: rng.lognormvariate(13, 2)) for n in range(30)]


def after_a_file_too_large(rng):
    return [[("image", 500 * MIB)], *(album(n, 25, lambda: MIB) for n in range(24))]


def planned(catalog, files):
    """What a run makes of the catalog, and how much it reads. No file exists."""
    regrouping = planning.Regrouping(catalog, True, lambda groups: {})
    regrouping.kept.update({group.id: group for group in catalog.groups})
    regrouping.move([ProtectedFile(path, size, 0, 0o644) for path, size in files])
    written = [
        Group(
            os.urandom(8),
            plan_layout([entry.size for entry in plan.entries], plan.size, 40, plan.largest_cell),
            tuple(entry._replace(digest=1) for entry in plan.entries),
        )
        for plan in regrouping.plan(lambda entry: True)
    ]
    catalog = replace(catalog, groups=(*regrouping.kept.values(), *written))
    return catalog, sum(group.size for group in written)


def bytes_below(entries):
    sizes = Counter()
    for entry in entries:
        for path in (entry.path, *parents(entry.path)):
            sizes[path] += entry.size
    return sizes


def not_sure(catalog):
    """The files and folders of up to 5% that take more of some group than its sure hole."""
    sizes = bytes_below(catalog.entries())
    return {
        path
        for group in catalog.groups
        for hole in [sure_of(group).hole_bytes]
        for path, load in bytes_below(group.entries).items()
        if 20 * sizes[path] <= sizes[""] and load > hole
    }


@pytest.mark.parametrize(
    ("story", "has_large_files"),
    [
        (albums, False),
        (months_in_years, False),
        (one_file_a_run, False),
        (one_huge_run, False),
        (first_folder_becomes_small, False),
        (mixed_sizes, True),
        (after_a_file_too_large, True),
    ],
)
def test_after_every_run_any_twentieth_is_sure_to_come_back(story, has_large_files):
    catalog = Catalog("d", "", 100_000)
    for files in story(random.Random(0)):
        largest = max((group.size for group in catalog.groups), default=0)
        catalog, read = planned(catalog, files)
        assert not_sure(catalog) == set()
        stored = sum(group.layout.size for group in catalog.groups) + index.stored_bytes(catalog)
        assert stored <= catalog.extent[1] // 10
        assert read <= 20 * sum(size for _, size in files) + 1.1 * largest
        if not has_large_files:
            assert largest <= max(100 * MIB, 60 * max(entry.size for entry in catalog.entries()))


def test_a_few_videos_leave_most_photos_in_small_groups():
    rng = random.Random(0)
    files = [file for n in range(100) for file in album(n, 30, lambda: rng.uniform(1, 2) * MIB)]
    catalog, _ = planned(Catalog("d", "", 100_000), [*files, *album("7/films", 2, lambda: 4e7)])
    assert not_sure(catalog) == set()
    assert sum(group.size for group in catalog.groups if group.size < 64 * MIB) > 2000 * MIB


def test_groups_of_one_album_each_are_mixed_by_and_by_and_not_in_one_run():
    catalog = Catalog("d", "", 100_000)
    for number in range(40):
        alone, _ = planned(Catalog("d", "", 100_000), album(number, 20, lambda: MIB))
        catalog = replace(catalog, groups=catalog.groups + alone.groups)
    counts = [len(not_sure(catalog))]
    for number in range(3):
        catalog, read = planned(catalog, album(f"new{number}", 20, lambda: MIB))
        assert read <= 20 * 20 * MIB
        counts.append(len(not_sure(catalog)))
    assert counts == sorted(counts, reverse=True)
    assert (counts[0], counts[-1]) == (40, 0)


def test_a_folder_of_tiny_files_is_sure_though_each_fills_up_a_cell():
    files = [*album("films", 20, lambda: 1e6), *album("notes", 3800, lambda: 260)]
    (group,) = planned(Catalog("d", "", 100_000), files)[0].groups
    starts = group.layout.starts([entry.size for entry in group.entries])
    assert starts[-1] - starts[20] <= sure_of(group).hole_bytes


def add_album(name, count=4, size=40_000):
    for number in range(count):
        put(f"d/{name}/{number}", noise(size, random.Random(f"{name}/{number}").getrandbits(30)))


def comes_back(name):
    before = contents("d")
    (shutil.rmtree if os.path.isdir(f"d/{name}") else os.unlink)(f"d/{name}")
    repair("d", which=name)
    return contents("d") == before


def share():
    return sum(map(len, contents("d.mjp").values())) / sum(map(len, contents("d").values()))


def test_albums_that_were_protected_one_by_one_come_back(small_groups):
    for name in range(24):
        add_album(name)
        protect("d")
    assert share() <= 0.1
    assert mojette_ecc.info("d")[0].crowded == ()
    assert all(map(comes_back, ("0", "11", "23")))


def test_a_missing_file_does_not_keep_its_neighbours_from_a_new_album():
    for name in range(24):
        add_album(name)
    protect("d")
    os.unlink("d/3/0")
    add_album("new")
    assert protect("d").counts["missing"] == 1
    assert comes_back("new")
    assert repair("d").counts["repaired"] == 1


def test_files_that_are_gathered_in_one_folder_are_spread_again(small_groups):
    for name in range(40):
        add_album(name)
    protect("d")
    os.mkdir("d/best")
    for number, entry in enumerate(Store("d.mjp", True).read().groups[0].entries[:7]):
        os.rename(f"d/{entry.path}", f"d/best/{number}")
    assert protect("d").counts["renamed"] == 7
    assert comes_back("best")


def test_info_names_crowded_folders_and_its_advice_spreads_them(small_groups, monkeypatch, mojette):
    with monkeypatch.context() as patch:
        patch.setattr(planning.Mixture, "draw_in", lambda *_: None)
        for name in range(24):
            add_album(name)
            protect("d")
    assert "11" in mojette_ecc.info("d")[0].crowded
    assert "mojette protect --renew" in mojette("info", "d")[1]
    assert mojette("protect", "--renew", "d")[0] == 0
    assert "crowded" not in mojette("info", "d")[1]
    assert share() <= 0.1
    assert comes_back("11")


def test_renewing_takes_in_no_rot_and_drops_no_missing_file(small_groups):
    for name in range(24):
        add_album(name)
    protect("d")
    before = contents("d")
    rot("d/2/0"), os.unlink("d/20/1")
    assert [failure.path for failure in protect("d", renew=True).failures] == ["2/0"]
    assert repair("d").counts["repaired"] == 2
    assert contents("d") == before


@pytest.mark.parametrize("turn", [0, 1])
@pytest.mark.parametrize("log_size", [100, 3 * MIB])
def test_a_file_that_grows_while_it_is_read_costs_only_itself(
    small_groups, monkeypatch, turn, log_size
):
    def write(*arguments, real=Store.write, **options):
        with open("d/log", "ab") as log:
            log.write(b"more")
        return real(*arguments, **options)

    for name in range(24):
        add_album(name)
    if turn:
        protect("d")
    put("d/log", noise(log_size))
    with monkeypatch.context() as patch:
        patch.setattr(Store, "write", write)
        assert [failure.path for failure in protect("d").failures] == ["log"]
    assert verify("d").counts == {"intact": 96, "new": 1}
    Path("d/log").unlink()
    assert share() <= 0.1
    assert comes_back("5")
