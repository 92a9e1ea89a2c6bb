import errno
import os
from pathlib import Path

import pytest

from mojette_ecc.backends.local import LocalPlace
from mojette_ecc.reports.removals import RemovalLog


@pytest.fixture
def place(tmp_path, monkeypatch):
    """The folder P, with the files old and new."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(os, "fsync", lambda _: None)
    os.mkdir("P")
    for name in ("old", "new"):
        Path("P", name).write_text(name)
    return LocalPlace("P")


@pytest.fixture
def log():
    return RemovalLog()


@pytest.fixture
def breaking(monkeypatch):
    """Makes a function or method fail from now on."""

    def make_fail(owner, name, number=errno.EIO):
        def fail(*_, **__):
            raise OSError(number, os.strerror(number))

        monkeypatch.setattr(owner, name, fail)

    return make_fail


@pytest.fixture
def synced(monkeypatch):
    """The folders that have been synced."""
    found = []
    monkeypatch.setattr(LocalPlace, "sync", lambda place: found.append(os.path.relpath(place.key)))
    return found
