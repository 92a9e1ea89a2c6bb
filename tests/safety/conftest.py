"""Stories of ordinary use in which good data was at risk, told through the command and the API."""

import itertools
import os
import pickle
import shutil
import tempfile
import traceback
from pathlib import Path

import pytest

from mojette_ecc.backends import local
from tests.clocks import Times
from tests.damage import noise
from tests.snapshots import contents


class Home:
    """The folder `src`, with eight files, and the command."""

    def __init__(self, mojette):
        self.run, self.times, self._numbers = mojette, Times(), itertools.count()
        self.files = {
            name: self.write(name) for name in ("a", "b", "c", "d", "e", "f", "s/g", "s/h")
        }

    def write(self, name, content=None, mtime=None):
        path = Path("src", name)
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(noise(6000, next(self._numbers)) if content is None else content)
        os.utime(path, ns=(0, mtime or self.times.now()))
        return path.read_bytes()

    def read(self, name):
        return Path("src", name).read_bytes()

    def edit_unnoticed(self, name, change):
        """The file keeps its time."""
        return self.write(name, change(self.read(name)), Path("src", name).stat().st_mtime_ns)

    def rot(self, name, at=5000):
        return self.edit_unnoticed(name, lambda old: old[:at] + b"rot" + old[at + 3 :])

    def retime(self, how):
        paths = sorted(path for path in Path("src").rglob("*") if path.is_file())
        for path, time in self.times.move({p: p.stat().st_mtime_ns for p in paths}, how).items():
            os.utime(path, ns=(0, time))

    def encode(self, *flags, places="ABC", source="src"):
        outputs = [word for place in places for word in ("-o", place)]
        return self.run("encode", source, *outputs, *flags)

    def protect(self, *flags, path="src"):
        return self.run("protect", path, "--redundancy", "100%", *flags)

    def restored(self, *flags, places="ABC"):
        os.mkdir(folder := f"out{next(self._numbers)}")
        self.run("decode", *places, "-o", folder, *flags)
        return contents(folder)

    def versions(self, places="ABC"):
        """Every content that decode gives, current or kept."""
        both = (self.restored(*flags, places=places) for flags in ((), ("--kept",)))
        return {content for files in both for content in files.values()}

    def wipe(self, *places):
        for place in places:
            shutil.rmtree(place)
            os.mkdir(place)


@pytest.fixture
def home(mojette, monkeypatch):
    monkeypatch.setattr(os, "fsync", lambda _: None)
    monkeypatch.setattr(local, "sync_file_system", lambda _: None)
    return Home(mojette)


@pytest.fixture(params=[(), ("--pack",)], ids=["plain", "packed"])
def packing(request):
    return request.param


@pytest.fixture
def as_user(home, monkeypatch):
    """Moves the home to where other users can get, and gives a way to call a function as one."""
    if not hasattr(os, "geteuid") or os.geteuid() != 0:
        pytest.skip("only root can act as other users")

    def call(user, function):
        reading, writing = os.pipe()
        if (child := os.fork()) == 0:
            try:
                os.setgroups([])
                os.setgid(4000)
                os.setuid(user)
                os.write(writing, pickle.dumps(function()))
            except BaseException:
                os.write(writing, pickle.dumps(AssertionError(traceback.format_exc())))
            finally:
                os._exit(0)
        os.close(writing)
        with open(reading, "rb") as pipe:
            result = pickle.load(pipe)
        os.waitpid(child, 0)
        if isinstance(result, AssertionError):
            raise result
        return result

    with tempfile.TemporaryDirectory() as folder:
        os.chmod(folder, 0o777)
        shutil.copytree("src", Path(folder, "src"))
        monkeypatch.chdir(folder)
        yield call
