"""Reach a Dask cluster."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from mojette_ecc.errors import StorageError, UsageError
from mojette_ecc.support.extras import require

CONNECT_SECONDS = 10


@contextmanager
def dask_client(scheduler: Any) -> Iterator[Any]:
    """Yield a client for an address, or the `distributed.Client` given, which stays open."""
    if not isinstance(scheduler, str):
        yield scheduler
        return
    distributed = require("distributed", "dask", "A Dask scheduler")
    try:
        client = distributed.Client(scheduler, timeout=CONNECT_SECONDS, set_as_default=False)
    except OSError as error:
        raise StorageError(f"no Dask scheduler answers at {scheduler}") from error
    except ValueError as error:
        raise UsageError(f"{scheduler!r} is not a scheduler's address: {error}") from error
    with client:
        yield client
