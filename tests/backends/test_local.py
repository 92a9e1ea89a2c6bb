"""A local place does the same on every system and disk."""

import errno
import os
import subprocess
import sys
import threading
from contextlib import closing

import pytest

from mojette_ecc import StorageError
from mojette_ecc.backends import local, locks
from mojette_ecc.backends.base import Access, Spot
from mojette_ecc.backends.urls import resolve
from mojette_ecc.support.portable import STRICTEST, NameRules
from tests.exfat import Exfat
from tests.systems import WINDOWS, only_on_windows


@pytest.fixture
def place(tmp_path):
    return local.LocalPlace(str(tmp_path))


def test_a_file_that_is_being_read_or_is_read_only_can_be_replaced_and_removed(place, put, get):
    for name in "abc":
        put(place, name, name.encode())
        os.chmod(os.path.join(place.path, name), 0o444)
    sources = [place.source(Spot(place, name)) for name in "abc"]
    assert [bytes(source.read(0, 1)) for source in sources] == [b"a", b"b", b"c"]
    with pytest.raises(FileExistsError):
        place.rename("a", "b", replace=False)
    place.rename("a", "b")
    place.remove("c")
    assert (os.listdir(place.path), get(place, "b")) == (["b"], b"a")
    for source in sources:
        source.close()


def test_a_draft_is_spared_until_it_is_closed_however_often_it_is_finished(place):
    with closing(place.create("draft", Access(0o444))) as file:
        file.finish()
        file.finish()
        place.remove_if_abandoned("draft")
        assert os.listdir(place.path) == ["draft"]
    place.remove_if_abandoned("draft")
    assert os.listdir(place.path) == []


def test_a_lock_holds_against_another_process_until_that_is_killed(place, monkeypatch):
    monkeypatch.setattr(locks, "WAIT_SECONDS", 0.05)
    script = """if True:
        import sys
        from mojette_ecc.backends import locks
        with locks.exclusive(sys.argv[1], ""):
            print(flush=True)
            sys.stdin.read()
    """
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", script, place.path], **pipes) as holder:
        holder.stdout.readline()
        with pytest.raises(StorageError, match="in use by another run"), place.lock():
            pass
        holder.kill()
    monkeypatch.setattr(locks, "WAIT_SECONDS", 10)
    with place.lock():
        pass


def test_a_path_may_be_longer_than_260_characters(place, put, get):
    deep = place.child("a" * 200).child("b" * 200)
    deep.make(parents=True)
    put(deep, "c" * 200, b"data")
    assert (list(deep.list().files), get(deep, "c" * 200)) == (["c" * 200], b"data")
    deep.remove("c" * 200)
    deep.remove_folder()


def test_a_file_url_names_the_same_place(place, tmp_path):
    assert resolve(tmp_path.as_uri())[0].key == place.key


def test_a_disk_is_asked_what_it_does_to_names(place, tmp_path, monkeypatch):
    if WINDOWS:
        assert place.name_rules("probe").like_windows
        return
    if sys.platform == "linux":
        assert place.name_rules("probe") == NameRules()
    Exfat(monkeypatch, tmp_path)
    assert (place.name_rules("probe"), os.listdir(tmp_path)) == (STRICTEST, [])


@pytest.mark.parametrize("refusal", [errno.EPERM, errno.EACCES])
def test_a_disk_that_refuses_one_attribute_still_gets_the_other(tmp_path, monkeypatch, refusal):
    disk, path = Exfat(monkeypatch, tmp_path, refusal=refusal), tmp_path / "f"
    path.touch()
    assert local.set_attributes(str(path), 0o600, 10**18) == ["modes"]
    assert path.stat().st_mtime_ns == 10**18
    disk.sets_times = False
    assert local.set_attributes(str(path), 0o600, 0) == ["times", "modes"]


@only_on_windows
def test_a_program_that_has_a_file_open_for_a_moment_is_waited_for(place, put):
    put(place, "f", b"data")
    with open(os.path.join(place.path, "f"), "rb") as scanner:
        threading.Timer(0.05, scanner.close).start()
        place.remove("f")
    assert os.listdir(place.path) == []


@only_on_windows
def test_a_read_back_opens_the_file_unbuffered_with_no_other_handle_open(place, put, monkeypatch):
    """That is when Windows drops its cache. Wine has no such cache, so the effect is not seen."""
    put(place, "f", b"data")
    create, flags = local.windows._create_file, []

    def alone(path, access, sharing, security, disposition, flag, template):
        handle = create(path, access, 0 if flag else sharing, security, disposition, flag, template)
        if flag and handle != local.windows._NO_HANDLE:
            flags.append(flag)
        return handle

    monkeypatch.setattr(local.windows, "_create_file", alone)
    with closing(place.source(Spot(place, "f"))) as source:
        source.read(0, 4)
        source.forget()
        assert (bytes(source.read(0, 4)), flags) == (b"data", [0x20000000])
