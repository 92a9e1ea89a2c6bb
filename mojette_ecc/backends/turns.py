"""Make runs on the same places take turns."""

import os
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress

from mojette_ecc.backends.base import Place
from mojette_ecc.errors import StorageError


def _identity(place: Place) -> str:
    """A folder that is mounted twice has one lock, which we must not wait for ourselves."""
    with suppress(OSError):
        if not place.remote:
            status = os.stat(place.key)
            return f"{status.st_dev}:{status.st_ino}" if status.st_ino else place.key
    return place.key


@contextmanager
def locked(places: Iterable[Place], name: str = "") -> Iterator[None]:
    """Always in the same order, so that two processes cannot wait for each other."""
    with ExitStack() as stack:
        for _, place in sorted({_identity(place): place for place in places}.items()):
            try:
                stack.enter_context(place.lock(name))
            except StorageError:
                raise
            except OSError:
                continue
        yield
