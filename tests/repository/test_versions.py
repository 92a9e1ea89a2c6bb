"""Which files count as which set, when a folder holds more than one tidy set."""

import io
import os

import pytest

from mojette_ecc import AmbiguousSetError, decode_file, encode_file, repair, verify
from tests.damage import noise
from tests.snapshots import contents


def encode(folder, name, data, *code):
    info = encode_file(io.BytesIO(data), folder, *code, name=name, force=True)
    return [folder / os.path.basename(paths[0]) for paths in info.shards.values()]


def restored(folder, **options):
    out = io.BytesIO()
    decode_file(folder, out, **options)
    return out.getvalue()


def test_a_wrecked_set_beside_a_healthy_one_is_lost_but_a_stray_file_is_not(tmp_path):
    encode(tmp_path, "a", b"alpha")
    (tmp_path / "stray.00.mjt").write_bytes(b"foreign")
    assert verify(tmp_path).status == "intact"
    for path in encode(tmp_path, "b", b"beta"):
        path.write_bytes(b"")
    assert [(each.path, each.kind) for each in verify(tmp_path).failures] == [("b", "lost")]


def test_with_no_recorded_time_the_larger_set_is_not_assumed_to_be_the_newer(tmp_path):
    old = {path: path.read_bytes() for path in encode(tmp_path, "a", b"old", 2, 1)[:2]}
    encode(tmp_path, "a", b"new", 2, 1)
    for path, content in old.items():
        path.write_bytes(content)
    with pytest.raises(AmbiguousSetError):
        restored(tmp_path)


def test_choosing_by_name_uses_spare_copies(tmp_path):
    first, *_ = encode(tmp_path, "a", noise(50_000), 4, 0)
    (tmp_path / "copy.bak").write_bytes(first.read_bytes())
    first.write_bytes(first.read_bytes()[:5000])
    assert restored(tmp_path, which="a") == noise(50_000)


def test_many_sets_do_not_use_up_the_file_descriptors(tmp_path, monkeypatch):
    monkeypatch.setattr(os, "fsync", lambda _: None)
    for number in range(150):
        encode(tmp_path, f"file{number}", b"%d" % number, 1, 1)[0].unlink()
    resource = pytest.importorskip("resource", reason="Windows has no such limit")
    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (len(os.listdir("/dev/fd")) + 50, limits[1]))
    try:
        assert restored(tmp_path, which="file77") == b"77"
        assert repair(tmp_path).counts == {"repaired": 150}
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, limits)


def test_repair_keeps_a_bundle_that_merely_starts_with_a_shard(tmp_path):
    bundle = encode(tmp_path, "a", b"alpha")[0].read_bytes() + b"somebody's notes"
    (tmp_path / "bundle").write_bytes(bundle)
    repair(tmp_path)
    assert bundle in contents(tmp_path).values()


def test_repair_warns_when_a_place_left_out_crowds_the_others(tmp_path):
    places = [tmp_path / name for name in "abc"]
    encode_file(io.BytesIO(b"data"), places)
    assert ["would lose the set" in note for note in repair(places[:2]).reports[0].notes] == [
        True
    ] * 2
