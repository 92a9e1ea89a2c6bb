"""Folders that behave as an object store does, so that a history takes the paths for servers.

A file appears only once it is finished, a rename is a copy and then a delete, and nothing locks.
"""

import os
from pathlib import Path
from types import SimpleNamespace

from mojette_ecc.backends import base, urls
from mojette_ecc.backends.base import NewFile, Place
from mojette_ecc.backends.local import LocalPlace
from mojette_ecc.operations import batches


class _InTurn:
    """A thread that has done all of its work by the time that it has started."""

    def __init__(self, target, daemon):
        self.start = target

    def join(self):
        pass

    def is_alive(self):
        return False


def act_as_buckets(patch, staging):
    def put(path, content):
        """All or nothing, at one call that a kill can stop."""
        staging.write_bytes(content)
        os.replace(staging, path)

    class Upload(NewFile):
        def __init__(self, path):
            self._path, self._content = path, bytearray()

        def write(self, data):
            self._content += data
            return len(data)

        def finish(self):
            put(self._path, self._content)

        def close(self):
            self._content = None

    class Bucket(LocalPlace):
        remote = atomic = True
        lock, access, follow = Place.lock, Place.access, Place.follow
        remove_if_abandoned = Place.remove_if_abandoned

        def child(self, name):
            return Bucket(self.label_of(name), os.path.join(self.path, name))

        def create(self, name, access):
            return Upload(Path(self.path, name))

        def rename(self, old, new, *, replace=True):
            put(Path(self.path, new), Path(self.path, old).read_bytes())
            self.remove(old)

    patch.setattr(urls, "LocalPlace", Bucket)
    # Calls that are made at once would reach the kill in another order each time.
    patch.setattr(base, "threading", SimpleNamespace(Thread=_InTurn))
    patch.setattr(batches, "REMOTE_BYTES", -1)
