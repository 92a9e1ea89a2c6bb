"""What every back end must do, on a good line and on a bad one."""

import os
import pickle
import warnings
from contextlib import suppress
from functools import partial

import pytest

from mojette_ecc.backends.base import Access, Spot, together
from mojette_ecc.backends.remote import upload
from mojette_ecc.backends.urls import resolve
from mojette_ecc.support.portable import STRICTEST, name_bytes
from tests.backends.servers import HOST, PASSWORD
from tests.damage import noise
from tests.systems import WINDOWS, not_on_windows

NAMES = [
    "a#1",
    "a#2",
    "b?x=1",
    "c%41",
    "cA",
    "[x]* ;+&",
    " é ",
    "new\nline",
    "caf\udce9",
    "-a",
    ".h",
]


def test_files_are_written_listed_renamed_and_removed_under_any_name(site, put, get):
    # rclone's SFTP server lists a control character as its picture.
    names = [name for name in NAMES if "\n" not in name or site.make != "rclone"]
    if site.make == "pureftpd":  # It stores no file whose name ends in a space, as no shard's does.
        names.remove(" é ")
    folder, renamed = "sub #?%20", "b?x=1"
    if WINDOWS and site.folder:  # The server keeps its files on a disk that forbids the rest.
        names = [name for name in names if STRICTEST.allows(name)]
        folder, renamed = "sub #%20", "a#2"
    place = site.place("some/depth")
    inner = place.child(folder)
    inner.make()
    inner.make()
    together([partial(put, inner, name, name_bytes(name)) for name in names], [place])
    put(place, "empty", b"")
    assert place.list() == ({"empty": 0}, {folder})
    listed = inner.list()
    shown = [name for name in names if not listed.may_omit(name)]
    assert listed.files == {name: len(name_bytes(name)) for name in shown}
    assert set(names) - set(shown) == ({".h"} if site.make == "nginx" else set())
    read = together([partial(get, inner, name) for name in names], [place])
    assert read == [name_bytes(name) for name in names]

    inner.rename("a#1", renamed)
    assert get(pickle.loads(pickle.dumps(inner)), renamed) == b"a#1"
    for absent in (inner.size, partial(get, inner), lambda name: inner.rename(name, "cA")):
        with pytest.raises(FileNotFoundError):
            absent("a#1")
    with pytest.raises(FileNotFoundError):
        inner.source(Spot(inner, "a#1", 3)).read(0, 3)
    if not place.atomic:
        with pytest.raises(FileExistsError):
            inner.rename("a#2", "cA", replace=False)
        with suppress(OSError):
            inner.remove_folder()
        with pytest.raises(FileNotFoundError):
            place.child("absent").list()
    assert get(inner, "cA") == b"cA"
    together([partial(inner.remove, name) for name in names[1:]], [place])
    inner.remove_folder()
    assert place.list().files == {"empty": 0}
    if site.kind in ("ftp", "sftp"):
        assert not place.list().folders


def test_folders_that_differ_only_after_a_special_character_stay_apart(site, put):
    names = ["disk", "disk#1", "disk#2", "disk?1", "disk;% @1", "disk "]
    if WINDOWS and site.folder:  # The server keeps its files on a disk that forbids the rest.
        names = [name for name in names if STRICTEST.allows(name)]
    places = [site.place(name) for name in names]
    for number, place in enumerate(places):
        put(place, str(number), b"x")
    assert len({place.key for place in places}) == len(names)
    assert site.place().list().folders == set(names)
    assert [list(place.list().files) for place in places] == [[str(n)] for n in range(len(names))]
    assert site.place().child("disk#1").key == places[1].key == site.place("disk#1/").key


def test_a_large_file_streams_in_bounded_memory_and_is_read_in_ranges(site, put, monkeypatch):
    monkeypatch.setattr(upload, "MEMORY_BYTES", 2 << 20)
    data, place = noise(11 << 20), site.place()
    put(place, "f", data)
    assert (upload._memory.held, upload._memory.leaving) == (0, 0)
    source = place.source(Spot(place, "f"))
    for offset, size in ((0, 64), (5 << 20, 300_000), (len(data) - 10, 100), (len(data), 1)):
        assert source.read(offset, size) == data[offset : offset + size]
    source.expect(0, len(data))
    assert b"".join(source.read(at, 999_999) for at in range(0, len(data), 999_999)) == data
    source.close()


def test_a_file_that_is_closed_unfinished_leaves_nothing_running(site):
    place = site.place()
    small, large = place.create("small", Access()), place.create("large", Access())
    small.write(b"x")
    large.write(bytes(10 << 20))
    small.close()
    large.close()
    assert (upload._memory.held, upload._memory.leaving) == (0, 0)
    assert set(place.list().files) <= (set() if place.atomic else {"large"})
    if place.atomic:
        assert "Uploads" not in site.server.client().list_multipart_uploads(Bucket=site.name)


@not_on_windows("Wine queues megabytes in a socket, and only Linux tells how many are left")
def test_a_slow_steady_line_never_times_out(site, put):
    """Each way takes more than twice the time-out, and eight transfers share the line."""
    site.use_proxy(rate=500_000)
    data, place = noise(160_000), site.place(timeout=1)
    together([partial(put, place, str(number), data) for number in range(8)], [place])
    sources = [place.source(Spot(place, str(number), len(data))) for number in range(8)]
    assert together([partial(each.read, 0, len(data)) for each in sources], [place]) == [data] * 8
    assert site.proxy.sent + site.proxy.received < 1.1 * 16 * len(data), "nothing was sent twice"


@pytest.mark.parametrize("size", [1000, 12 << 20])
def test_an_upload_to_a_server_that_goes_silent_fails(site, put, size):
    place = site.place()
    place.link.timeout = place.link.pulse.timeout = 0.2
    place.link.pulse.tick = 0.05
    site.proxy.fail("silence", after=size // 10, times=float("inf"))
    with pytest.raises(ConnectionError, match=r"no answer within 0\.2 seconds"):
        put(place, "f", bytes(size))
    site.proxy.reset()
    with pytest.raises(ConnectionError, match="no answer"):
        place.list()
    assert site.proxy.connections == 0, "a server that is down is left alone for a while"


@pytest.mark.parametrize("action", ["cut", "silence"])
def test_a_broken_connection_is_taken_up_again(site, put, get, action):
    if action == "silence" and site.make in ("rclone", "vsftpd") and site.kind != "sftp":
        pytest.skip("this server keeps the file locked for as long as the silent upload lasts")
    data, place = noise(400_000), site.place(timeout=1)
    fault = site.proxy.fail(action, after=200_000)
    put(place, "f", data)
    again = site.proxy.fail(action, after=200_000)
    assert get(place, "f") == data
    assert (fault.hits, again.hits) == (1, 1)


def test_a_stream_that_is_cut_is_never_reported_as_written(site, put, get):
    data, place = noise(12 << 20), site.place()
    fault = site.proxy.fail("cut", after=3 << 20)
    if place.atomic:
        put(place, "f", data)
        assert get(place, "f") == data
    else:
        with pytest.raises(OSError):
            put(place, "f", data)
    assert fault.hits == 1


@pytest.mark.parametrize("replace", [False, True])
def test_a_rename_or_removal_whose_reply_is_lost_succeeds(site, put, get, replace):
    place = site.place()
    put(place, "old", b"data")
    verbs = {"s3": (b"PUT", b"DELETE"), "webdav": (b"MOVE", b"DELETE"), "ftp": (b"RNTO", b"DELE")}
    renaming, removing = verbs.get(site.kind, (b"", b""))
    fault = site.proxy.fail("lose reply", renaming)
    place.rename("old", "new", replace=replace)
    assert (fault.hits, place.list().files, get(place, "new")) == (1, {"new": 4}, b"data")
    place.list()  # The reply to a file's closing is not waited for.
    fault = site.proxy.fail("lose reply", removing)
    place.remove("new")
    assert (fault.hits, place.list().files) == (1, {})


@pytest.mark.skipif(not hasattr(os, "fork"), reason="this system cannot fork")
def test_a_forked_child_has_its_own_connection_and_spares_its_parents(site, put, get):
    data, place = noise(300_000), site.place()
    put(place, "f", data)
    source, unfinished = place.source(Spot(place, "f")), place.create("parent", Access())
    unfinished.write(b"half")
    site.proxy.round_trip = 0.02
    source.expect(0, 200_000)
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        child = os.fork()
    if child == 0:
        try:
            right = source.read(0, len(data)) == data
            put(place, "child", b"from the child")
            for each in (unfinished, source, place):
                each.close()
            os._exit(0 if right else 1)
        finally:
            os._exit(2)
    assert source.read(0, len(data)) == data
    assert os.waitpid(child, 0)[1] == 0
    site.proxy.reset()
    place.size("f")
    assert site.proxy.connections == 0 or site.kind == "s3", "moto keeps no connection open"
    unfinished.finish()
    assert (get(place, "child"), get(place, "parent")) == (b"from the child", b"half")


def test_a_wrong_password_is_not_shown_and_netrc_can_hold_the_right_one(site, tmp_path):
    if PASSWORD not in site.url():
        pytest.skip("this server takes no password")
    (place,) = resolve(site.url().replace(PASSWORD, "not-the-password"))
    with pytest.raises((ConnectionError, PermissionError), match=r"530|401") as caught:
        place.list()
    assert "not-the-password" not in str(caught.value) + place.label + place.key

    (tmp_path / ".netrc").write_text(f"machine {HOST} login me password {PASSWORD}\n")
    (tmp_path / ".netrc").chmod(0o600)
    (place,) = resolve(site.url().replace(f"me:{PASSWORD}@", ""))
    place.make()
    assert place.list() == ({}, set())
    place.close()
