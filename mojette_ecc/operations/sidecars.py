"""Hand side-cars over from verify, repair and info. Their code is loaded only if there are any."""

import os
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from dataclasses import dataclass, field, replace
from itertools import chain
from typing import Any, NamedTuple

from mojette_ecc.backends.urls import Addresses
from mojette_ecc.errors import MojetteError, NoShardsError, UsageError
from mojette_ecc.reports.sets import SetInfo
from mojette_ecc.reports.status import WORST_FIRST, Status
from mojette_ecc.reports.summary import Outcomes, Summary
from mojette_ecc.sidecar.info import Goal, Request, SidecarInfo
from mojette_ecc.sidecar.locating import (
    beside,
    protected_parent,
    sidecars_below,
    sidecars_in,
    without_sidecars,
)
from mojette_ecc.support.printing import printable, some_of
from mojette_ecc.support.sidecar_signs import SUFFIX, is_sidecar

Path = str | os.PathLike[str]


class _Found(NamedTuple):
    sidecar: str
    data: str | None
    """Where its data is said to be."""
    within: str = ""
    """The path of its data in the folder that was named."""


@dataclass
class _Named:
    """What the paths on a command line stand for. Shards keep their meaning."""

    sidecars: dict[str, _Found] = field(default_factory=dict)
    """By their real paths. One that lies in another's data comes before it."""
    others: list[Any] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    @property
    def shard_places(self) -> Any:
        return self.others[0] if len(self.others) == 1 and not self.sidecars else self.others

    def add(self, place: Any, data: str | None, *, search: bool, prefix: bool) -> None:
        path = _as_path(place)
        if path is None:
            self.others.append(place)
            return
        top = os.path.basename(os.path.abspath(path)) if prefix else ""
        if is_sidecar(path):
            self._enter(_Found(path, data, top.removesuffix(SUFFIX)))
            return
        has_own = is_sidecar(own := beside(path))
        if _holds_shards(path):
            self.others.append(place)
            if has_own:
                self.notes.append(
                    printable(f"{path} holds shards. To use its side-car, name {own}")
                )
            return
        below = sidecars_below(path) if search else []
        for each in below:
            within = os.path.relpath(each, path).removesuffix(SUFFIX)
            self._enter(_Found(each, None, os.path.join(top, within)))
        if has_own:
            self._enter(_Found(own, path if data is None else data, top))
        elif not below:
            self.others.append(place)
        elif bare := without_sidecars(path, below):
            text = f"no side-car lies beside these, so they were not checked: {some_of(bare)}"
            self.notes.append(printable(text))

    def note_unused(self) -> None:
        for path in filter(None, map(_as_path, self.others)):
            held = sorted(sidecars_in(path))
            if names := [n for n in held if _real(path, n) not in self.sidecars]:
                text = f"{path} holds side-cars, which are used only if named: {some_of(names)}"
                self.notes.append(printable(text))

    def _enter(self, found: _Found) -> None:
        self.sidecars[_real(found.sidecar)] = found


def _split(places: Any, data: Path | None, *, search: bool) -> _Named:
    """With `search`, a folder also stands for all the side-cars below it."""
    lone = isinstance(places, str | bytes | os.PathLike) or not isinstance(places, Iterable)
    listed: list[Any] = [places] if lone or hasattr(places, "read") else list(places)
    named, given = _Named(), None if data is None else os.fspath(data)
    for place in listed:
        named.add(place, given, search=search and data is None, prefix=len(listed) > 1)
    named.note_unused()
    if data is not None and len(named.sidecars) != 1:
        raise UsageError("--data says where the data of one side-car is: name that side-car")
    return named


def _as_path(place: Any) -> str | None:
    path = os.fspath(place) if isinstance(place, str | os.PathLike) else None
    return path if isinstance(path, str) and path else None


def _real(*parts: str) -> str:
    return os.path.realpath(os.path.join(*parts))


def _holds_shards(path: str) -> bool:
    with suppress(OSError), os.scandir(path) as items:
        return any(item.name.endswith(".mjt") and item.is_file() for item in items)
    return path.endswith(".mjt")


def _is_plain_data(path: str | None) -> bool:
    """An empty folder is not: it may be the mount point of a disk of shards."""
    if path is None or _holds_shards(path):
        return False
    with suppress(OSError, ValueError):
        return os.path.isfile(path) or any(not name.startswith(".") for name in os.listdir(path))
    return False


@contextmanager
def _advising(named: _Named) -> Iterator[None]:
    """Someone who names a path with no shards may have meant its side-car."""
    try:
        yield
    except NoShardsError as error:
        paths = list(map(_as_path, named.others))
        if paths and all(map(_is_plain_data, paths)):
            error.args = ("\n".join(named.notes or map(_unprotected, filter(None, paths))),)
        raise
    except UsageError as error:
        error.args = ("\n".join([str(error), *named.notes]),)
        raise


def advising_about(places: Any) -> AbstractContextManager[None]:
    """For a command that reads shards, and takes a side-car only by its name."""
    if not isinstance(places, str | os.PathLike | list | tuple):
        return nullcontext()
    return _advising(_split(places, None, search=False))


def _unprotected(path: str) -> str:
    if (folder := protected_parent(path)) is not None:
        text = f"{path} lies in {folder}, which has a side-car. To use that, name {folder}."
    else:
        text = (
            f"{path} has no side-car, and no shards were found there, so it was not checked. "
            "mojette protect writes a side-car. If one was put elsewhere with -o, name it."
        )
    return printable(text)


def check_places(
    places: Addresses, data: Path | None, request: Request, check_shards: Callable[[Any], Summary]
) -> Summary:
    """Carry out the request on the side-cars, and pass the other places on."""
    # Undo and forget give things up, so they take only the side-cars that are named.
    search = request.goal in (Goal.VERIFY, Goal.REPAIR) and not request.only
    named = _split(places, data, search=search)
    if not named.sidecars:
        with _advising(named):
            summary = check_shards(named.shard_places)
        return replace(summary, notes=(*summary.notes, *named.notes))
    from mojette_ecc.sidecar.repair.run import check_sidecar

    outcomes = Outcomes(notes=named.notes)
    for found in named.sidecars.values():
        try:
            outcomes.merge(
                check_sidecar(found.sidecar, found.data, replace(request, within=found.within))
            )
        except (MojetteError, OSError) as error:
            if len(named.sidecars) == 1 and not named.others:
                raise
            outcomes.fail(found.sidecar, error)
    if len(named.sidecars) > 1:
        _report_once(outcomes)
    if not named.others:
        return outcomes.summary()
    try:
        of_shards = check_shards(named.shard_places)
    except (MojetteError, OSError) as error:
        _fail_others(named.others, error, outcomes)
        return outcomes.summary()
    return joined([outcomes.summary(), of_shards])


def _fail_others(others: list[Any], error: MojetteError | OSError, outcomes: Outcomes) -> None:
    paths = list(map(_as_path, others))
    if isinstance(error, NoShardsError | UsageError) and all(map(_is_plain_data, paths)):
        for path in filter(None, paths):
            outcomes.fail(path, UsageError(_unprotected(path)))
    else:
        outcomes.fail(paths[0] or "", error)


def _report_once(outcomes: Outcomes) -> None:
    """Two side-cars may protect one file. It is lost only if neither can bring it back."""
    standing: dict[str, int] = {}
    repeated = set()
    for turn, report in enumerate(outcomes.reports):
        if not isinstance(report.info, SidecarInfo) or report.status == Status.INTACT:
            continue
        first = standing.setdefault(key := _real(report.info.path), turn)
        if first != turn and outcomes.reports[first].status == Status.LOST:
            standing[key] = turn
            repeated.add(first)
        elif first != turn and report.status in (Status.LOST, outcomes.reports[first].status):
            repeated.add(turn)
    outcomes.drop(repeated)


def joined(summaries: Sequence[Summary]) -> Summary:
    counts = sum((Counter(each.counts) for each in summaries), Counter[str]())
    return Summary(
        min((each.status for each in summaries), key=WORST_FIRST.index),
        dict(sorted(counts.items())),
        tuple(chain.from_iterable(each.reports for each in summaries)),
        tuple(chain.from_iterable(each.failures for each in summaries)),
        tuple(dict.fromkeys(chain.from_iterable(each.notes for each in summaries))),
        removals=tuple(chain.from_iterable(each.removals for each in summaries)),
        renames=tuple(chain.from_iterable(each.renames for each in summaries)),
    )


def only_sidecar(places: Any) -> str | None:
    """The side-car that these places stand for, if that is all that they do."""
    if not isinstance(places, str | os.PathLike | list | tuple):
        return None
    named = _split(places, None, search=False)
    if len(named.sidecars) != 1 or named.others:
        return None
    return next(iter(named.sidecars.values())).sidecar


def describe_places(
    places: Addresses, data: Path | None, describe_shards: Callable[[Any], list[SetInfo]]
) -> list[SetInfo]:
    named = _split(places, data, search=False)
    if not named.sidecars:
        named = _split(named.shard_places, data, search=True)
    found: list[SetInfo] = []
    for each in named.sidecars.values():
        from mojette_ecc.sidecar.describing import describe_sidecar

        found.append(describe_sidecar(each.sidecar, each.data))
    with _advising(named):
        if named.others or not named.sidecars:
            found += describe_shards(named.shard_places)
    return found
