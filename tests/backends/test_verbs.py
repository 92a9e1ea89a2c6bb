"""Whole commands on remote places."""

import io
from collections import Counter

import pytest

import mojette_ecc
from tests.backends.proxy import http_error
from tests.damage import noise
from tests.snapshots import contents, snapshot
from tests.systems import WINDOWS

ALWAYS = float("inf")


def outputs(urls):
    return [word for url in urls for word in ("-o", url)]


def calls_lost(text):
    return "lost" in text.replace("can be lost", "")


def small_tree(folder, count):
    folder.mkdir()
    for number in range(count):
        (folder / f"f{number}").write_bytes(noise(10_000, number))
    return folder


@pytest.mark.parametrize("pack", [False, True], ids=["sets", "packed"])
def test_a_tree_is_encoded_updated_repaired_and_restored(site, pack, tmp_path, mojette):
    tree, urls = small_tree(tmp_path / "tree", 2), [site.url(f"disk#{n}") for n in range(3)]
    deep = "deep#" if WINDOWS else "deep?"
    (tree / deep).mkdir()
    (tree / deep / "a;b").write_bytes(noise(400_000))
    assert mojette("encode", tree, *outputs(urls), *["--pack"] * pack)[0] == 0
    (tree / "f0").write_bytes(b"changed")
    (tree / "f1").unlink()
    assert mojette("encode", tree, *outputs(urls), "--prune")[0] == 0

    def empty(place):
        files, folders = place.list()
        for name in files:
            place.remove(name)
        for name in folders:
            empty(place.child(name))

    empty(site.place("disk#1"))
    assert mojette("repair", *urls)[0] == 0
    assert mojette("decode", *urls[1:], "-o", "out")[0] == 0
    assert snapshot("out") == snapshot(tree)


def test_bad_objects_cost_their_shards_and_are_never_called_lost(bucket, tmp_path, mojette):
    tree, urls = small_tree(tmp_path / "tree", 4), [bucket.url(name) for name in "abc"]
    mojette_ecc.encode_tree(tree, urls)
    bucket.proxy.fail(http_error(500), rb"GET \S*/(f0\.00|f1\.01|f2\.0[012])\.mjt", times=ALWAYS)
    for verb in (["decode", "-o", "out"], ["verify"], ["repair"]):
        code, out, err = mojette(*verb, *urls)
        said = out + err
        assert (code, calls_lost(said)) == (4, False), said
        assert f"{bucket.name}/c/f2.02.mjt" in said and "HTTP 500" in said
    restored = {k: v for k, v in contents("out").items() if not k.startswith(".")}
    assert restored == {k: v for k, v in contents(tree).items() if "f2" not in k}


def test_a_place_that_does_not_answer_is_never_called_lost(site, tmp_path, mojette):
    urls = [site.url("a"), site.url("b"), tmp_path / "c"]
    mojette_ecc.encode_file(io.BytesIO(b"data"), urls, name="f")
    site.proxy.stop()
    for verb in (["decode", "-o", "out"], ["verify"], ["repair"]):
        code, out, err = mojette(*verb, *urls)
        assert (code, calls_lost(out + err), f"{site.name}/b" in out + err) == (4, False, True)


def test_a_versioned_bucket_holds_a_new_set_once(bucket, tmp_path):
    client, tree = bucket.server.client(), small_tree(tmp_path / "tree", 1)
    client.create_bucket(Bucket=bucket.name)
    versioning = {"Status": "Enabled"}
    client.put_bucket_versioning(Bucket=bucket.name, VersioningConfiguration=versioning)
    mojette_ecc.encode_file(tree / "f0", bucket.url("loose"))
    mojette_ecc.encode_tree(tree, bucket.url("tree"))
    versions = client.list_object_versions(Bucket=bucket.name, MaxKeys=1000)["Versions"]
    assert Counter(each["Key"][:4] for each in versions if each["Size"] > 2000) == {
        "loos": 6,
        "tree": 6,
    }


def test_an_encode_that_fails_at_one_bucket_can_be_run_again(bucket, tmp_path, mojette):
    source, urls = small_tree(tmp_path / "tree", 1) / "f0", [bucket.url(name) for name in "abc"]
    fault = bucket.proxy.fail(http_error(500), rb"PUT \S*/c/f0", times=ALWAYS)
    assert mojette("encode", source, *outputs(urls))[0] == 4
    fault.times = 0
    assert mojette("encode", source, *outputs(urls))[0] == 0
    assert mojette("verify", *urls)[0] == 0


def test_a_read_only_place_is_refused_before_anything_is_written(web_site, tree, tmp_path, mojette):
    for source in (tree, tree / "a.txt"):
        code, _, err = mojette("encode", source, "-o", "a", "-o", web_site.url())
        assert (code, "can only be read" in err) == (2, True)
    assert not (tmp_path / "a").exists() and not web_site.proxy.requests


@pytest.mark.parametrize(("pack", "each"), [(False, (6, 4, 8)), (True, (0, 0, 0))])
def test_what_a_small_file_costs_in_requests(bucket, tmp_path, pack, each):
    """To encode it, to decode it, and to refill one of three places. The rest is for the tree."""
    tree, urls = small_tree(tmp_path / "tree", 6), [bucket.url(name) for name in "abc"]
    counts = []

    def count():
        paths = [request.split()[1] for request in bucket.proxy.requests]
        counts.append(sum("/f" in path for path in paths) / 6)
        assert len(paths) - 6 * counts[-1] < 70
        bucket.proxy.reset()

    mojette_ecc.encode_tree(tree, urls, pack=pack)
    count()
    mojette_ecc.decode_tree(urls, tmp_path / "out")
    count()
    client = bucket.server.client()
    for entry in client.list_objects_v2(Bucket=bucket.name, Prefix="b/")["Contents"]:
        client.delete_object(Bucket=bucket.name, Key=entry["Key"])
    assert mojette_ecc.repair(urls).status == "repaired"
    count()
    assert tuple(counts) == each


def test_many_loose_sets_are_checked_and_mended(ssh, tmp_path):
    for path in small_tree(tmp_path / "tree", 5).iterdir():
        mojette_ecc.encode_file(path, ssh.root / "x")
    whole = contents(ssh.root / "x")
    for number in range(4):
        (ssh.root / "x" / f"f{number}.0{number}.mjt").unlink()
    assert mojette_ecc.verify(ssh.url("x")).counts == {"repairable": 4, "intact": 1}
    assert mojette_ecc.repair(ssh.url("x")).counts == {"repaired": 4, "intact": 1}
    assert contents(ssh.root / "x") == whole


def test_a_tree_is_recoded_from_disks_to_a_server_and_back(site, tmp_path, mojette):
    tree, urls = small_tree(tmp_path / "tree", 1), [site.url("a"), site.url("b")]
    mojette_ecc.encode_tree(tree, ["x", "y"], 1, 1)
    assert mojette("recode", "x", "y", *outputs(urls))[0] == 0
    assert mojette("recode", *urls, "-k", 2, "-m", 2, *outputs([urls[0], "z"]))[0] == 0
    assert not site.place("b").list().files
    assert mojette("decode", urls[0], "-o", "out")[0] == 0
    assert snapshot("out") == snapshot(tree)
