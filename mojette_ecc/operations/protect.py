"""Protect files where they are."""

import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any

from mojette_ecc.backends.base import failure
from mojette_ecc.backends.local import LocalPlace
from mojette_ecc.changes.patterns import Patterns
from mojette_ecc.errors import RestoreError, UsageError
from mojette_ecc.gate.drafts import temporary_prefix
from mojette_ecc.gate.patches import name_folder
from mojette_ecc.gate.rules import sync_all
from mojette_ecc.operations.sidecars import Path
from mojette_ecc.reports.sets import Progress, Report, SetInfo
from mojette_ecc.reports.status import Status
from mojette_ecc.reports.summary import Outcomes, Summary
from mojette_ecc.shards.pipeline import check_threads
from mojette_ecc.sidecar.describing import describe
from mojette_ecc.sidecar.format.catalog import SMALL, WHOLE, Catalog
from mojette_ecc.sidecar.locating import UNFINISHED, ProtectedPath, beside, choose_place
from mojette_ecc.sidecar.protect.links import LinkSettler
from mojette_ecc.sidecar.protect.run import ProtectRun
from mojette_ecc.sidecar.reading import Effort, Meter
from mojette_ecc.sidecar.renaming import recognises, survey_of
from mojette_ecc.sidecar.store.store import Store
from mojette_ecc.sidecar.survey import DataSurvey
from mojette_ecc.support.arguments import shown
from mojette_ecc.support.paths_given import checks_arguments
from mojette_ecc.support.printing import printable
from mojette_ecc.support.sidecar_signs import SUFFIX, is_sidecar
from mojette_ecc.support.units import read_percentage

_DEFAULT = WHOLE // 10


@checks_arguments()
def protect(
    path: Path,
    output: Path | None = None,
    *,
    redundancy: float | str | None = None,
    exclude: str | Iterable[str] | None = None,
    prune: bool = False,
    renew: bool = False,
    dry_run: bool = False,
    threads: int | None = None,
    progress: Progress | None = None,
) -> Summary:
    """Write recovery data for a file or folder to PATH.mjp, or update it. PATH is only read.

    `redundancy` is a fraction such as 0.1, or a percentage such as "10%". It and `exclude` stay as
    they were in the last run unless they are given. The summary's one report describes the result.
    `renew` writes all recovery data anew, as strong as if the files had been protected at once.
    `dry_run` says what would be protected and removed, and changes nothing.
    """
    check_threads(threads)
    share = None if redundancy is None else _millionths(redundancy)
    data = _source(_local(path))
    label = choose_place(data, None if output is None else _local(output))
    settings: dict[str, Any] = {"name": os.path.basename(data.path)}
    is_beside = os.path.realpath(label) == os.path.realpath(beside(data.label))
    settings["source"] = "" if is_beside else data.path
    if share is not None:
        settings["redundancy"] = share
    if exclude is not None:
        listed = [exclude] if isinstance(exclude, str) else exclude
        settings["exclude"] = tuple(filter(None, map(os.fspath, listed)))
        if Patterns(settings["exclude"]) and not data.is_folder:
            raise UsageError("--exclude is only for a folder")

    with _opened(label, data, dry_run) as (store, old):
        new = replace(old, **settings)
        survey = survey_of(data, store, new)
        _refuse_strangers(store, old, survey)
        store.sweep(old)
        links = LinkSettler(survey, prune)
        new = links.settle(new)
        run = ProtectRun(store, old, new, survey, prune)
        catalog = run.run(Effort(threads, Meter(progress)), renew=renew)
        store.sweep(catalog)
    outcomes = run.outcomes
    outcomes.merge(links.outcomes)
    outcomes.removals.merge(store.removals)
    outcomes.notes += store.notes
    outcomes.renames += survey.renames()
    if is_sidecar(data.label):
        advice = "To bring it up to date, name its data."
        outcomes.notes.append(printable(f"{data.label} is itself a side-car. {advice}"))
    if catalog.groups or data.is_folder:
        planned = _planned_bytes(catalog, data) if dry_run else None
        info = describe(Store(label, data.is_folder), catalog, data, planned)
        outcomes.notes += _notes_on_size(info, catalog)
        written = () if catalog == old else (label,)
        outcomes.add(Report(info, Status.INTACT, written=written), files=0)
    return outcomes.summary()


def protect_each(
    paths: Sequence[str], output: str | None, protect_one: Callable[[str, str | None], Summary]
) -> list[Summary]:
    """One path that fails does not stop the rest."""
    # A wildcard also matches the side-cars that the last run wrote.
    own = {os.path.abspath(beside(path)) for path in paths}
    wanted = [path for path in dict.fromkeys(paths) if os.path.abspath(path) not in own]
    if len(wanted) == 1:
        return [protect_one(wanted[0], output)]
    if output is not None and output.rstrip(os.sep).endswith(SUFFIX):
        raise UsageError("each path gets a side-car of its own, so -o must name a folder")
    summaries = []
    for path in wanted:
        with (failed := Outcomes()).guard(path):
            summaries.append(protect_one(path, output))
        if failed.failures:
            summaries.append(failed.summary())
    return summaries


def _planned_bytes(catalog: Catalog, data: ProtectedPath) -> int:
    from mojette_ecc.sidecar.store import index

    groups = sum(group.layout.size for group in catalog.groups)
    return groups + index.stored_bytes(catalog) if data.is_folder else groups


def _notes_on_size(info: SetInfo, catalog: Catalog) -> list[str]:
    size, stored = info.size or 0, info.stored_bytes or 0
    if size < SMALL or stored <= size * catalog.redundancy // WHOLE:
        return []
    why = "cannot list the files and repair them with less"
    if catalog.merged or any(group.has_former for group in catalog.groups):
        why = "holds old recovery data for files that are missing or damaged"
    return [f"the side-car takes {stored / size:.1%}, as it {why}"]


def _local(path: Path) -> str:
    text = os.fsdecode(path)
    if not text or text == "-" or ("://" in text and not os.path.exists(text)):
        raise UsageError("protect works on the files and folders of this machine: give a path")
    return text


def _millionths(redundancy: float | str) -> int:
    share = float("nan")
    if isinstance(redundancy, str):
        with suppress(ValueError):
            share = read_percentage(redundancy)
    elif isinstance(redundancy, int | float):
        share = redundancy
    if not 0.01 <= share <= 1:
        hint = "" if isinstance(redundancy, str) else " (as a number, 0.01 to 1)"
        raise UsageError(f"the redundancy must be from 1% to 100%{hint}, not {shown(redundancy)}")
    return round(share * WHOLE)


def _source(label: str) -> ProtectedPath:
    try:
        os.stat(label)
    except OSError as error:
        raise failure("read", label, error) from error
    if not os.path.isdir(label) and not os.path.isfile(label):
        raise UsageError(f"{printable(label)} is neither a file nor a folder")
    return ProtectedPath(label, os.path.realpath(label), os.path.isdir(label))


@contextmanager
def _opened(label: str, data: ProtectedPath, dry_run: bool) -> Iterator[tuple[Store, Catalog]]:
    """The side-car, locked, and its catalog. A new one for a folder gets its name at the end."""
    store, blank = Store(label, data.is_folder, dry_run=dry_run), Catalog("", "", _DEFAULT)
    parent = LocalPlace(os.path.dirname(store.path))
    is_empty = data.is_folder and os.path.isdir(label) and not os.listdir(label)
    if os.path.exists(label) and not is_empty:
        with store.lock():
            try:
                if os.path.isdir(label) != data.is_folder:
                    raise RestoreError(printable(f"{label} is not the side-car of {data.label}"))
                catalog = store.read()
            except RestoreError as error:
                raise UsageError(f"{error}\nRemove it, or choose another place with -o.") from None
            store.keep_owner()
            if store.owner is not None and store.owner.st_uid != os.stat(data.path).st_uid:
                # Line sums give away content, so they go only to the owner of the data.
                store.owner = None
            yield store, catalog
        return
    if dry_run:
        yield store, blank
        return
    if data.is_folder:
        name = temporary_prefix(os.path.basename(store.path)) + UNFINISHED
        store = Store(os.path.join(parent.path, name), True)
    try:
        store.place.make(parents=True)
    except OSError as error:
        raise failure("write", label, error) from error
    with store.lock():
        yield store, blank
        if data.is_folder:
            name_folder(store.path, os.path.realpath(label))
            sync_all([parent])


def _refuse_strangers(store: Store, old: Catalog, survey: DataSurvey) -> None:
    """A side-car with the right name may still be that of other data."""
    data = survey.data
    if not old.groups:
        return
    home = old.source or os.path.realpath(store.path.removesuffix(".mjp"))
    if home == data.path or (not old.source and beside(data.label) == store.label):
        return
    if os.path.exists(home) or not recognises(survey, store):
        raise UsageError(
            printable(f"{store.label} protects {home}, not {data.label}. ")
            + "Remove it, or choose another place with -o."
        )
