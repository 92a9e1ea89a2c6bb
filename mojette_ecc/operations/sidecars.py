"""Hand side-cars over from verify, repair and info. Their code is loaded only if there are any."""

import os
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any

from mojette_ecc.backends.urls import Addresses
from mojette_ecc.errors import MojetteError, NoShardsError, UsageError
from mojette_ecc.reports.sets import SetInfo
from mojette_ecc.reports.status import WORST_FIRST
from mojette_ecc.reports.summary import Outcomes, Summary
from mojette_ecc.sidecar.info import Request
from mojette_ecc.sidecar.locating import beside, protected_parent, sidecars_in
from mojette_ecc.support.printing import printable, some_of
from mojette_ecc.support.sidecar_signs import is_sidecar

Path = str | os.PathLike[str]


def _split(places: Any, data: Path | None) -> tuple[list[tuple[str, str | None]], Any, list[str]]:
    """The side-cars with their data, the other places, and notes. Shards keep their meaning."""
    lone = isinstance(places, str | bytes | os.PathLike) or not isinstance(places, Iterable)
    listed: list[Any] = [places] if lone or hasattr(places, "read") else list(places)
    sidecars: dict[str, tuple[str, str | None]] = {}
    others, notes, unused = [], [], {}
    for place in listed:
        path = os.fspath(place) if isinstance(place, str | os.PathLike) else None
        if not isinstance(path, str) or not path:
            others.append(place)
        elif is_sidecar(path):
            sidecars[os.path.realpath(path)] = path, None if data is None else os.fspath(data)
        elif not is_sidecar(own := beside(path)):
            others.append(place)
            if held := sidecars_in(path):
                unused[path] = held
        elif _holds_shards(path):
            others.append(place)
            notes.append(printable(f"{path} holds shards. To use its side-car, name {own}"))
        else:
            sidecars[os.path.realpath(own)] = own, path if data is None else os.fspath(data)
    for path, held in unused.items():
        if names := [n for n in held if os.path.realpath(os.path.join(path, n)) not in sidecars]:
            text = f"{path} holds side-cars, which are used only if named: {some_of(sorted(names))}"
            notes.append(printable(text))
    if data is not None and len(sidecars) != 1:
        raise UsageError("--data says where the data of one side-car is: name that side-car")
    return list(sidecars.values()), listed[0] if len(listed) == 1 == len(others) else others, notes


def _holds_shards(path: str) -> bool:
    with suppress(OSError), os.scandir(path) as items:
        return any(item.name.endswith(".mjt") and item.is_file() for item in items)
    return path.endswith(".mjt")


@contextmanager
def _advising(places: Any, notes: list[str]) -> Iterator[None]:
    """Someone who names a path with no shards may have meant its side-car."""
    try:
        yield
    except NoShardsError as error:
        path = os.fspath(places) if isinstance(places, str | os.PathLike) else None
        is_local = isinstance(path, str) and os.path.exists(path)
        if path and is_local and not _holds_shards(path):
            error.args = ("\n".join([str(error), *(notes or [printable(_advice(path))])]),)
        raise


def _advice(path: str) -> str:
    if (folder := protected_parent(path)) is not None:
        return f"{path} lies in {folder}, which has a side-car. To use that, name {folder}."
    return f"{path} has no side-car beside it either. If it was put elsewhere with -o, name it."


def check_places(
    places: Addresses, data: Path | None, request: Request, check_shards: Callable[[Any], Summary]
) -> Summary:
    """Carry out the request on the side-cars, and pass the other places on."""
    sidecars, others, notes = _split(places, data)
    if not sidecars:
        with _advising(others, notes):
            summary = check_shards(others)
        return replace(summary, notes=(*summary.notes, *notes))
    from mojette_ecc.sidecar.repair.run import check_sidecar

    outcomes = Outcomes(notes=notes)
    for label, given in sidecars:
        try:
            outcomes.merge(check_sidecar(label, given, request))
        except (MojetteError, OSError) as error:
            if len(sidecars) == 1 and not others:
                raise
            outcomes.fail(label, error)
    if not others:
        return outcomes.summary()
    return _joined(outcomes.summary(), check_shards(others))


def _joined(first: Summary, second: Summary) -> Summary:
    return Summary(
        min(first.status, second.status, key=WORST_FIRST.index),
        dict(sorted((Counter(first.counts) + Counter(second.counts)).items())),
        first.reports + second.reports,
        first.failures + second.failures,
        first.notes + second.notes,
        removals=first.removals + second.removals,
    )


def describe_places(
    places: Addresses, data: Path | None, describe_shards: Callable[[Any], list[SetInfo]]
) -> list[SetInfo]:
    sidecars, others, notes = _split(places, data)
    found: list[SetInfo] = []
    for label, given in sidecars:
        from mojette_ecc.sidecar.describing import describe_sidecar

        found.append(describe_sidecar(label, given))
    with _advising(others, notes):
        return found + (describe_shards(others) if others or not sidecars else [])
