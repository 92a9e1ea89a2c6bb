"""Whole commands on servers that hide names, cut listings short, or lose what they accepted."""

import io
import os
import re
import shutil
import unicodedata
from urllib.parse import quote

import pytest

import mojette_ecc
from mojette_ecc.backends.base import Contents
from mojette_ecc.backends.local import LocalPlace
from mojette_ecc.operations.encode import finish, run
from tests.backends.proxy import http_reply
from tests.backends.quirks import MOST_ENTRIES
from tests.snapshots import contents
from tests.systems import needs_any_name

ALWAYS = float("inf")
COMPOSED, DECOMPOSED = (unicodedata.normalize(form, "é") for form in ("NFC", "NFD"))


def fill(folder, files):
    for name, data in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(data)
    return folder


def encode(tree, places, **options):
    """One shard needed and one spare, which keeps the requests few."""
    return mojette_ecc.encode_tree(tree, places, 1, 1, **options)


def restored(places, tmp_path, **options):
    shutil.rmtree(out := tmp_path / "out", ignore_errors=True)
    assert not mojette_ecc.decode_tree(places, out, **options).failures
    return contents(out)


@pytest.fixture
def hiding(site_of):
    return site_of("quirky-webdav", "nginx-webdav")


@pytest.fixture
def cutting(site_of):
    return site_of("quirky-ftp", "pureftpd-ftp")


def test_a_tree_with_dot_files_lives_on_a_server_that_lists_none(hiding, tmp_path):
    files = {"d/.db": b"first", ".git/x": b"second", ".top": b"third", "plain": b"fourth"}
    tree, places = fill(tmp_path / "tree", files), [hiding.url("a"), hiding.url("b")]
    assert encode(tree, places).counts == {"encoded": 4}
    assert encode(tree, places).counts == {"unchanged": 4}
    fill(tree, {"d/.db": b"changed", ".git/x": b"changed too"})
    assert encode(tree, places).counts == {"encoded": 2, "unchanged": 2}
    assert os.listdir(hiding.folder / "a" / "d") == [".db.00.mjt"]
    shutil.rmtree(hiding.folder / "b")
    (hiding.folder / "b").mkdir()
    assert not mojette_ecc.repair(places).failures
    assert restored(places[1:], tmp_path) == contents(tree)
    assert not encode(tree, places, pack=True).failures
    assert restored(places, tmp_path) == contents(tree)
    assert os.listdir(hiding.folder / "a" / "d") == []


def test_a_kept_version_of_a_hidden_file_can_be_found(hiding, tmp_path):
    files = {".db": b"first", ".git/x": b"second"}
    tree, place = fill(tmp_path / "tree", files), hiding.url()
    encode(tree, place)
    encode(fill(tree, dict.fromkeys(files, b"")), place)
    assert sorted(restored(place, tmp_path, kept=True).values()) == [b"first", b"second"]


def test_a_hidden_loose_set_is_found_by_its_name_and_never_written_over(hiding):
    mojette_ecc.encode_file(io.BytesIO(b"first"), hiding.url(), 1, 1, name=".db")
    with pytest.raises(mojette_ecc.UsageError, match="already exists"):
        mojette_ecc.encode_file(io.BytesIO(b"other"), hiding.url(), 1, 1, name=".db")
    with pytest.raises(mojette_ecc.RestoreError, match="Give such a set's name"):
        mojette_ecc.open(hiding.url())
    with mojette_ecc.open(hiding.url(), ".db") as file:
        assert file.read() == b"first"


def test_one_place_under_two_names_is_noticed_where_the_probe_is_hidden(hiding, tmp_path):
    first = hiding.url()
    hiding.use_proxy()
    with pytest.raises(mojette_ecc.UsageError, match="one place, given twice"):
        encode(fill(tmp_path / "tree", {"f": b"data"}), [first, hiding.url()])


@pytest.mark.parametrize("server", ["hiding", "cutting"])
def test_a_run_that_stops_after_its_manifest_leaves_all_readable(
    server, request, tmp_path, monkeypatch
):
    many = MOST_ENTRIES // 2 + 2 if server == "cutting" else 1
    files = {f"d/.{number}": b"first" for number in range(many)}
    tree, place = fill(tmp_path / "tree", files), request.getfixturevalue(server).url()
    assert encode(tree, place).counts == {"encoded": many}
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(finish, "settle_files", lambda *_: 1 / 0)
        encode(fill(tree, dict.fromkeys(files, b"changed")), place)
    assert restored(place, tmp_path) == contents(tree)
    assert not encode(tree, place).failures
    assert mojette_ecc.verify(place).status == "intact"
    assert len(os.listdir(request.getfixturevalue(server).folder / "d")) == 2 * many


def test_loose_sets_beyond_a_cut_listing_are_not_passed_over_in_silence(cutting, mojette):
    for number in range(MOST_ENTRIES // 2 + 1):
        mojette_ecc.encode_file(io.BytesIO(b"data"), cutting.folder, 1, 1, name=f"f{number:02}")
    for path in (cutting.folder, *cutting.folder.iterdir()):
        path.chmod(0o777)
    code, out, err = mojette("verify", cutting.url())
    assert (code, "does not list all" in out + err) == (4, True)
    with mojette_ecc.open(cutting.url(), f"f{MOST_ENTRIES // 2}") as file:
        assert file.read() == b"data"


def test_a_tree_is_read_behind_an_index_html(web_site, tmp_path, mojette):
    tree = fill(tmp_path / "tree", {"f": b"first", "d/.db": b"second"})
    encode(tree, web_site.folder / "tree")
    mojette_ecc.encode_file(tree / "f", web_site.folder / "loose")
    for folder in ("tree", "tree/d", "loose"):
        (web_site.folder / folder / "index.html").write_text('<a href="about.html">Welcome</a>')
    assert restored(web_site.url("tree"), tmp_path) == contents(tree)
    code, _, err = mojette("decode", web_site.url("loose"), "-o", "f")
    assert code == 0 or (code, "index.html" in err) == (4, True)
    assert mojette("decode", web_site.url("loose"), "--set", "f", "-o", "named")[0] == 0


@pytest.mark.parametrize("pack", [False, True])
def test_no_file_is_called_lost_before_its_shards_are_asked_for(pack, tmp_path, monkeypatch):
    tree, place = fill(tmp_path / "tree", {"f": b"first", "d/g": b"second"}), tmp_path / "place"
    encode(tree, place, pack=pack)
    whole = LocalPlace.list

    def manifests_alone(folder):
        return Contents({name: None for name in whole(folder).files if "mojette-" in name}, set())

    monkeypatch.setattr(LocalPlace, "list", manifests_alone)
    assert restored(place, tmp_path) == contents(tree)
    assert mojette_ecc.verify(place).status == "intact"


@pytest.mark.parametrize("checkpoints", [False, True])
def test_a_shard_that_was_accepted_and_not_stored_fails_its_file(
    bucket, checkpoints, tmp_path, monkeypatch
):
    if checkpoints:
        monkeypatch.setattr(run, "CHECKPOINT_BYTES", 0)
        monkeypatch.setattr(run, "_CHECKPOINT_COST", 0)
    tree, place = fill(tmp_path / "tree", {"old": b"first", "fine": b"first"}), bucket.url()
    encode(tree, place)
    fill(tree, dict.fromkeys(("old", "new", "fine"), b"second"))
    stored = http_reply(200, "", 'ETag: "0"')
    fault = bucket.proxy.fail(stored, rb"PUT \S*/(old|new)\.01", times=ALWAYS)
    summary = encode(tree, place)
    assert summary.counts == {"encoded": 1, "failed": 2}
    assert {(each.path, each.kind) for each in summary.failures} == {("old", "io"), ("new", "io")}
    assert restored(place, tmp_path) == {"old": b"first", "fine": b"second"}
    fault.times = 0
    assert not encode(tree, place).failures
    assert restored(place, tmp_path) == contents(tree)


@pytest.mark.parametrize("dropped", [r"f\.01", r"mojette-manifest\.01", r"mojette-packs/\S*\.01"])
def test_a_loose_set_a_manifest_or_a_pack_that_was_not_stored_is_an_error(
    bucket, dropped, tmp_path, mojette
):
    tree = fill(tmp_path / "tree", {"f": b"data"})
    bucket.proxy.fail(http_reply(200, "", 'ETag: "0"'), rb"PUT \S*/" + dropped.encode())
    source = [tree / "f"] if dropped.startswith("f") else [tree, "--pack"]
    code, out, err = mojette("encode", *source, "-o", bucket.url())
    assert (code, "cannot confirm" in out + err) == (4, True)


def test_a_copy_that_is_reported_and_not_made_is_an_error(bucket, tmp_path):
    tree, place = fill(tmp_path / "tree", {"f": b"first"}), bucket.url()
    encode(tree, place)
    copied = http_reply(200, '<CopyObjectResult><ETag>"0"</ETag></CopyObjectResult>')
    bucket.proxy.fail(copied, rb"PUT \S*/f\.0.\.mjt", times=ALWAYS)
    assert encode(fill(tree, {"f": b"second"}), place).failures
    assert restored(place, tmp_path) == {"f": b"second"}


def test_a_shard_that_a_disk_has_cut_short_fails_its_file(tmp_path, monkeypatch):
    rename = LocalPlace.rename

    def lose_the_end(place, old, new, **options):
        rename(place, old, new, **options)
        if new.startswith("f.01"):
            os.truncate(os.path.join(place.path, new), 10)

    monkeypatch.setattr(LocalPlace, "rename", lose_the_end)
    summary = encode(fill(tmp_path / "tree", {"f": b"data", "g": b"data"}), tmp_path / "place")
    assert summary.counts == {"encoded": 1, "failed": 1}


def test_confirming_costs_one_listing_for_each_changed_folder(bucket, tmp_path):
    files = {f"{folder}/{number}": b"data" for folder in "abc" for number in range(2)}
    tree = fill(tmp_path / "tree", files)
    encode(tree, bucket.url())
    bucket.proxy.reset()
    encode(fill(tree, {"b/new": b"data", "b/newer": b"data"}), bucket.url())
    listed = re.findall(r"prefix=(\w)%2F", "".join(bucket.proxy.requests))
    assert sorted(listed) == ["a", "b", "b", "c"]


@pytest.mark.parametrize("path", ["{}", "{}/f"], ids=["files", "folders"])
def test_names_that_a_server_takes_for_one_are_kept_apart(site_of, path, tmp_path):
    site = site_of("s3", "rclone-s3")
    if not site.make:
        site.proxy.rewrite = lambda head: head.replace(quote(DECOMPOSED), quote(COMPOSED))
    first, twin = path.format(COMPOSED), path.format(DECOMPOSED)
    both = fill(tmp_path / "both", {first: b"first", twin: b"other"})
    for _ in range(2):
        assert not encode(both, site.url("at once")).failures
    assert restored(site.url("at once"), tmp_path) == {first: b"first", twin: b"other"}

    tree, place = fill(tmp_path / "tree", {first: b"first"}), site.url("in turn")
    assert not encode(tree, place).failures
    for _ in range(2):
        assert not encode(fill(tree, {twin: b"other"}), place).failures
        assert restored(place, tmp_path) == {first: b"first", twin: b"other"}


@needs_any_name
def test_twins_are_no_trouble_where_the_place_keeps_them_apart(tmp_path):
    names = [COMPOSED, DECOMPOSED, f"{COMPOSED}d/f", f"{DECOMPOSED}d/f", "readme", "README"]
    tree, place = tmp_path / "tree", tmp_path / "place"
    for version in (b"first", b"second"):
        fill(tree, {name: version + name.encode() for name in names})
        assert encode(tree, place).counts == {"encoded": len(names)}
    assert restored(place, tmp_path) == contents(tree)
