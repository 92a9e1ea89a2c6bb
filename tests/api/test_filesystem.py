"""mojette:// as other tools use it, on places that have lost a disk and a sector."""

import io
import multiprocessing
import os
import pickle
import posixpath
import shutil
import subprocess
import sys
import zipfile
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import fsspec
import numpy as np
import pandas
import pyarrow.dataset
import pytest
import zarr
from fsspec.implementations.local import LocalFileSystem
from fsspec.tests import abstract

import mojette_ecc
from mojette_ecc import RestoreError, StorageError, UsageError
from mojette_ecc.api import catalog
from mojette_ecc.backends.local import LocalPlace
from tests.damage import noise
from tests.systems import WINDOWS, needs_links

FRAME = pandas.DataFrame({"n": np.arange(60_000), "x": np.random.default_rng(0).random(60_000)})
ARRAY = np.random.default_rng(1).integers(1, 1 << 30, (400, 400))
BIG = noise(5_500_000)


def places_in(folder):
    return [str(folder / name) for name in "abc"]


def system(places, **options):
    return fsspec.filesystem("mojette", places=places, **options)


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    root = tmp_path_factory.mktemp("source")
    (root / "2025").mkdir()
    (root / "empty folder").mkdir()
    FRAME[:30_000].to_parquet(root / "2025" / "sales.parquet", row_group_size=10_000)
    FRAME[30_000:].to_parquet(root / "2025" / "tail.parquet")
    zarr.create_array(str(root / "grid.zarr"), data=ARRAY, chunks=(200, 200))
    with zipfile.ZipFile(root / "a.zip", "w") as archive:
        archive.writestr("x", "inside")
    (root / "big").write_bytes(BIG)
    (root / "nothing").touch()
    os.utime(root / "big", (0, 1_700_000_000))
    links = {"latest": "2025", "2025/up": "..", "same": "big", "out": "/etc"}
    if not WINDOWS:
        for name, target in links.items():
            (root / name).symlink_to(target)
    return root


@pytest.fixture(scope="module", params=[False, True], ids=["plain", "packed"])
def places(request, source, tmp_path_factory):
    folder = tmp_path_factory.mktemp("places")
    assert not mojette_ecc.encode_tree(source, places_in(folder), pack=request.param).failures
    shutil.rmtree(folder / "a")
    large = [path for path in (folder / "b").rglob("*.01.mjt") if path.stat().st_size > 1_000_000]
    assert large
    for path in large:
        with path.open("r+b") as shard:
            shard.seek(40_960)
            shard.write(bytes(4096))
    return places_in(folder)


@pytest.mark.parametrize("places", [True], ids=["packed"], indirect=True)
def test_pandas_needs_nothing_imported_from_us(places):
    code = (
        "import pandas, sys\n"
        "options = {'places': sys.argv[1:]}\n"
        "sales = pandas.read_parquet('mojette://2025/sales.parquet', storage_options=options)\n"
        "print(sales.n.sum())"
    )
    output = subprocess.check_output([sys.executable, "-c", code, *places])
    assert int(output) == FRAME.n[:30_000].sum()


def test_pyarrow_dask_and_zarr_read_in_place(places):
    import dask.dataframe

    options = {"places": places}
    files = system(places).glob("2025/*.parquet")
    table = pyarrow.dataset.dataset(files, filesystem=system(places)).to_table()
    assert table.to_pandas().equals(FRAME)
    frame = dask.dataframe.read_parquet("mojette://2025/*.parquet", storage_options=options)
    assert frame.compute(scheduler="threads").equals(FRAME)
    array = zarr.open("mojette://grid.zarr", mode="r", storage_options=options)
    assert np.array_equal(array[:], ARRAY)


def test_it_lists_and_describes(places):
    fs = system(places)
    assert fs.ls("mojette:///2025/", detail=False)[:2] == [
        "2025/sales.parquet",
        "2025/tail.parquet",
    ]
    assert (fs.ls("empty folder"), fs.ls("big", detail=False)) == ([], ["big"])
    assert (fs.size("big"), fs.modified("big").timestamp()) == (len(BIG), 1_700_000_000)
    assert len(fs.glob("**/*.parquet")) == 2
    assert not fs.exists("no/such")
    for call in (fs.info, fs.ls, fs.open, fs.cat):
        with pytest.raises(FileNotFoundError):
            call("no such")
    with pytest.raises(IsADirectoryError):
        fs.open("2025")


@needs_links
def test_it_follows_links_within_the_tree(places):
    fs = system(places)
    assert fs.ls("2025", detail=False)[2:] == ["2025/up"]
    assert (fs.isdir("latest"), fs.isfile("same")) == (True, True)
    assert fs.cat("latest/up/a.zip") == fs.cat("a.zip")
    with pytest.raises(UsageError, match="leads out"):
        fs.open("out/passwd")


def test_it_reads_ranges_chains_and_takes_a_group_file(places, tmp_path):
    fs = system(places)
    for start, end in ((None, None), (5, 9), (-7, None), (4_209_000, -9), (9, 5), (1, 1 << 40)):
        assert fs.cat_file("big", start, end) == BIG[start:end]
    assert fs.cat_file("nothing") == b""
    (tmp_path / "g.toml").write_text(f"places = {places!r}")
    with fsspec.open("zip://x::mojette://a.zip", mojette={"places": f"@{tmp_path}/g.toml"}) as file:
        assert file.read() == b"inside"


def is_right(fs, start):
    return fs.cat_file("big", start, start + 5000) == BIG[start : start + 5000]


@pytest.mark.filterwarnings("ignore:.*multi-threaded")
def test_it_survives_pickles_threads_and_forks(places, monkeypatch):
    monkeypatch.chdir(os.path.dirname(places[0]))
    fs = system(["a", "b", "c"])
    frozen, starts = pickle.dumps(fs), range(0, len(BIG), 300_000)
    monkeypatch.chdir("/")
    with ThreadPoolExecutor(4) as threads:
        assert all(threads.map(is_right, [fs, pickle.loads(frozen)] * 10, starts))
    fs.invalidate_cache()
    assert fs.cat_file("big", 0, 1) == BIG[:1]
    with multiprocessing.get_context("spawn" if WINDOWS else "fork").Pool(2) as pool:
        ranges = [("big", start, start + 5000) for start in starts]
        assert pool.starmap(fs.cat_file, ranges) == [BIG[start:end] for _, start, end in ranges]


def test_every_way_of_writing_is_refused(places, source):
    fs = system(places)
    for call in (
        lambda: fs.open("new", "wb"),
        lambda: fs.open("big", "r+b"),
        lambda: fs.pipe("new", b""),
        lambda: fs.rm("big"),
        lambda: fs.mv("big", "new"),
        lambda: fs.cp("big", "new"),
        lambda: fs.mkdirs("new"),
        lambda: fs.upload(str(source / "big"), "new"),
        lambda: FRAME.to_csv("mojette://new.csv", storage_options={"places": places}),
    ):
        with pytest.raises(PermissionError, match="read-only"):
            call()


@pytest.mark.parametrize("left", [0, 1])
def test_a_lost_chunk_is_an_error_and_never_fill_values(source, tmp_path, left):
    places = places_in(tmp_path)
    mojette_ecc.encode_tree(source / "grid.zarr", places)
    array = zarr.open("mojette://", mode="r", storage_options={"places": places})
    for shard in sorted(tmp_path.glob("*/c/1/1.*.mjt"))[left:]:
        shard.unlink()
    assert np.array_equal(array[:200], ARRAY[:200])
    assert "c/1/1" in system(places).get_mapper()
    with pytest.raises(RestoreError, match="c/1/1"):
        array[:]
    if WINDOWS:
        pytest.skip("the array keeps shards open, and Wine removes no folder with an open file")
    for place in places:
        shutil.rmtree(place)
    fs = system(places)
    for call in (lambda: array[:], lambda: fs.exists("c"), lambda: fs.find("")):
        with pytest.raises(StorageError) as raised:
            call()
        assert not isinstance(raised.value, FileNotFoundError)


def test_a_lost_pack_is_an_error_until_its_shards_are_back(source, tmp_path):
    places = places_in(tmp_path / "places")
    mojette_ecc.encode_tree(source / "grid.zarr", places, pack=True)
    array = zarr.open("mojette://", mode="r", storage_options={"places": places})
    system(places).invalidate_cache()
    shards = [p for p in (tmp_path / "places").rglob("*.0?.mjt") if "manifest" not in p.name]
    # Moved, as a deleted file stays readable under Wine while one of zarr's threads has it open.
    for path in shards:
        path.rename(tmp_path / path.name)
    with pytest.raises(RestoreError):
        array[:]
    for path in shards:
        (tmp_path / path.name).rename(path)
    assert np.array_equal(array[:], ARRAY)


@pytest.mark.parametrize("pack", [False, True])
@pytest.mark.parametrize("harm", ["gone", "cut short"])
def test_shards_that_came_back_since_the_listing_are_found_by_the_first_read(tmp_path, pack, harm):
    (tmp_path / "src" / "d").mkdir(parents=True)
    content = noise(200_000)
    (tmp_path / "src" / "d" / "f").write_bytes(content)
    places = places_in(tmp_path / "places")
    mojette_ecc.encode_tree(tmp_path / "src", places, pack=pack)
    shards = {p: p.read_bytes() for p in (tmp_path / "places").glob("*/*/*.0[0-3].mjt")}
    for path, whole in shards.items():
        path.unlink() if harm == "gone" else path.write_bytes(whole[:5000])
    fs = system(places)
    with suppress(RestoreError):
        fs.open("d/f").close()
    for path, whole in shards.items():
        path.write_bytes(whole)
    assert (fs.open("d/f").read() if harm == "gone" else fs.cat_file("d/f")) == content


def test_a_missing_name_is_a_usage_error_and_a_missing_file(places):
    with pytest.raises(FileNotFoundError, match="no such") as raised:
        mojette_ecc.open(places, "no such")
    assert isinstance(raised.value, UsageError)
    with mojette_ecc.open(places, "a.zip") as file:
        assert (file.name, file.size, file.read(2)) == (
            "a.zip",
            file.seek(0, 2) - file.seek(0),
            b"PK",
        )


def test_the_manifest_is_read_once_and_again_after_an_encode(tmp_path, monkeypatch):
    loads, look_at = [], catalog.look_at
    monkeypatch.setattr(catalog, "look_at", lambda places: loads.append(1) or look_at(places))
    (tmp_path / "src").mkdir()
    for version in (1, 2):
        for name in ("f", f"new {version}"):
            (tmp_path / "src" / name).write_text("v" * version)
        mojette_ecc.encode_tree(tmp_path / "src", places_in(tmp_path))
        for name in ("f", f"new {version}") * 3:
            with fsspec.open(f"mojette://{name}", "rt", places=places_in(tmp_path)) as file:
                assert file.read() == "v" * version
        assert len(loads) == version


def test_loose_sets_are_files_at_the_top_even_when_lost(tmp_path):
    for name in ("one", "two", "wreck"):
        (tmp_path / name).write_text(name)
        mojette_ecc.encode_file(tmp_path / name, tmp_path / "s")
    for shard in sorted((tmp_path / "s").glob("two*"))[1:]:
        shard.unlink()
    for shard in (tmp_path / "s").glob("wreck*"):
        shard.write_bytes(bytes(200))
    fs = system(tmp_path / "s")
    assert (fs.ls("", detail=False), fs.cat("one")) == (["one", "two", "wreck"], b"one")
    for name in ("two", "wreck"):
        with pytest.raises(RestoreError):
            fs.cat(name)


def scenario(name):
    """fsspec builds each scenario by writing. We build it in a folder, and encode that."""

    @pytest.fixture
    def fixture(self, tmp_path):
        getattr(self, name)(LocalFileSystem(auto_mkdir=True), os.path.join, str(tmp_path / "src"))
        mojette_ecc.encode_tree(tmp_path / "src", tmp_path / "place", 1, 0)
        return "source"

    return fixture


class TestFsspecsOwnCases(abstract.AbstractGetTests, abstract.AbstractFixtures):
    fs_bulk_operations_scenario_0 = scenario("_bulk_operations_scenario_0")
    fs_glob_edge_cases_files = scenario("_glob_edge_cases_files")
    fs_dir_and_file_with_same_name_prefix = scenario("_dir_and_file_with_same_name_prefix")
    fs_10_files_with_hashed_names = scenario("_10_files_with_hashed_names")

    @pytest.fixture
    def fs(self, tmp_path):
        return system(tmp_path / "place")

    @pytest.fixture
    def fs_path(self):
        return ""

    @pytest.fixture
    def fs_join(self):
        return posixpath.join

    test_get_directory_recursive = None  # It writes its own source, so it is no read-only case.


def test_a_loose_set_in_a_place_that_does_not_answer_is_not_called_missing(tmp_path, monkeypatch):
    for name in "ab":
        mojette_ecc.encode_file(io.BytesIO(b"data"), tmp_path / name, name=name)
    listing = LocalPlace.list

    def refusing(place):
        if place.path.endswith("b"):
            raise PermissionError(13, "Permission denied")
        return listing(place)

    monkeypatch.setattr(LocalPlace, "list", refusing)
    fs = system([tmp_path / "a", tmp_path / "b"])
    assert fs.cat_file("a") == b"data"
    with pytest.raises(StorageError, match="out of reach"):
        fs.cat_file("b")


def test_a_block_cache_serves_parts_and_never_zeros_for_what_failed(tmp_path):
    places = places_in(tmp_path)
    mojette_ecc.encode_file(io.BytesIO(BIG), places, name="big")
    options = {"mojette": {"places": places}, "blockcache": {"cache_storage": str(tmp_path / "x")}}
    cached, path = fsspec.core.url_to_fs("blockcache::mojette://big", **options)
    with cached.open(path, block_size=100_000) as file:
        file.seek(1_234_567)
        assert file.read(300_000) == BIG[1_234_567:][:300_000]
    with cached.open(path, block_size=100_000) as file:
        for shard in tmp_path.glob("[abc]/*.mjt"):
            with shard.open("r+b") as damaged:
                damaged.write(bytes(shard.stat().st_size))
        for _ in range(2):
            file.seek(5_000_000)
            with pytest.raises(RestoreError):
                file.read(10)
        file.seek(1_234_567)
        assert file.read(10) == BIG[1_234_567:][:10]
