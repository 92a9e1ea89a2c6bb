import io
import os
import shutil
from pathlib import Path

import pytest

import mojette_ecc
from mojette_ecc.backends import local
from tests.damage import noise
from tests.snapshots import contents

PLACES = ("A", "B", "C")


class Desk:
    """`src`, encoded once into A, B and C: as a tree, packed or not, or only its file a."""

    def __init__(self, kind, mojette):
        self.kind, self.run, self.is_tree = kind, mojette, kind != "loose"
        self._clock = self._outputs = 0
        os.makedirs("src/sub")
        self.a = self.write("a", noise(5000, 1))
        self.write("sub/b", noise(3000, 2))
        assert self.encode(*["--pack"] * (kind == "packed"))[0] == 0

    def write(self, name, data):
        # Two seconds or less could be the rounding of a coarser disk.
        self._clock += 7
        Path("src", name).write_bytes(data)
        os.utime(Path("src", name), (1e9 + self._clock,) * 2)
        return data

    def rot(self, name="a", tail=b""):
        path = Path("src", name)
        status, data = path.stat(), path.read_bytes()
        path.write_bytes(bytes([data[0] ^ 1]) + data[1:] + tail)
        os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))
        return path.read_bytes()

    def encode(self, *flags, places=PLACES):
        outputs = [word for place in places for word in ("-o", place)]
        return self.run("encode", "src" if self.is_tree else "src/a", *outputs, *flags)

    def update(self):
        return self.encode(*["--force"] * (not self.is_tree))

    def current(self, name="a", places=PLACES, **options):
        out = io.BytesIO()
        mojette_ecc.decode_file(places, out, which=name, **options)
        return out.getvalue()

    def restored(self, **options):
        self._outputs += 1
        mojette_ecc.decode_tree(PLACES, f"out{self._outputs}", **options)
        return contents(f"out{self._outputs}")

    def empty(self, place):
        shutil.rmtree(place)
        os.mkdir(place)

    def stored(self):
        return [contents(place) for place in PLACES]


@pytest.fixture
def no_sync(monkeypatch):
    monkeypatch.setattr(os, "fsync", lambda _: None)
    monkeypatch.setattr(local, "sync_file_system", lambda _: None)


@pytest.fixture(params=["loose", "plain", "packed"])
def desk(request, mojette, no_sync):
    return Desk(request.param, mojette)


@pytest.fixture
def mounts(monkeypatch):
    """The paths, from the current folder, that count as mount points."""
    paths = set()
    monkeypatch.setattr(os.path, "ismount", lambda path: _from_here(path) in paths)
    return paths


def _from_here(path):
    return os.path.relpath(path).replace(os.sep, "/")
