"""Other fsspec back ends."""

import pytest
from fsspec.implementations.memory import MemoryFileSystem
from fsspec.registry import _registry

import mojette_ecc
from mojette_ecc.backends.remote import objects
from mojette_ecc.backends.urls import resolve
from tests.snapshots import snapshot


class Buckets(MemoryFileSystem):
    """As gcsfs: making a folder does nothing, and a prefix with no object is not found."""

    protocol = "gs"

    @classmethod
    def _strip_protocol(cls, path):
        return super()._strip_protocol(path.removeprefix("gs://"))

    def makedirs(self, path, exist_ok=False):
        pass


@pytest.fixture
def buckets(monkeypatch):
    monkeypatch.setattr(Buckets, "store", {})
    monkeypatch.setattr(Buckets, "pseudo_dirs", ["", "/bucket"])
    monkeypatch.setitem(_registry, "gs", Buckets)
    return Buckets()


def test_a_new_or_emptied_prefix_of_a_bucket_is_an_empty_place(buckets, tree, tmp_path):
    places = [f"gs://bucket/{name}" for name in "abc"]
    mojette_ecc.encode_tree(tree, places)
    buckets.rm("bucket/b", recursive=True)
    assert mojette_ecc.repair(places).status == "repaired"
    mojette_ecc.decode_tree(places[1:], tmp_path / "out")
    assert snapshot(tmp_path / "out") == snapshot(tree)
    with pytest.raises(FileNotFoundError):
        resolve("gs://no-bucket/a")[0].list()


def test_a_copy_that_did_not_happen_leaves_the_original(buckets, put, monkeypatch):
    put(place := resolve("gs://bucket")[0], "old", b"data")
    monkeypatch.setattr(Buckets, "cp_file", lambda *_: None)
    with pytest.raises(OSError):
        place.rename("old", "new")
    assert place.list().files == {"old": 4}


def test_a_name_is_never_removed_as_a_pattern(buckets, put, monkeypatch):
    place = resolve("gs://bucket")[0]
    for name in ("a*", "ab"):
        put(place, name, b"data")
    monkeypatch.setattr(objects, "_has", lambda *_: False)
    with pytest.raises(OSError, match="for a pattern"):
        place.remove("a*")
    assert set(place.list().files) == {"a*", "ab"}
