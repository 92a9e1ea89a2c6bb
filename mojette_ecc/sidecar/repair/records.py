"""Where the undo records of a side-car lie, and which of them make up one repair."""

import os
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

from mojette_ecc.backends.base import Access, Spot
from mojette_ecc.backends.local import LocalPlace
from mojette_ecc.errors import StorageError
from mojette_ecc.gate import rules
from mojette_ecc.gate.drafts import temporary_prefix
from mojette_ecc.gate.rehearsal import Rehearsal
from mojette_ecc.gate.rules import AskedFor
from mojette_ecc.gate.undo import Span, UndoRecord, write_record
from mojette_ecc.reports.removals import RemovalLog
from mojette_ecc.sidecar.locating import ProtectedPath
from mojette_ecc.sidecar.store.store import Store
from mojette_ecc.support.printing import printable
from mojette_ecc.support.sidecar_signs import UNDO
from mojette_ecc.support.sources import Bytes

_OPEN = 0
"""An empty record with this number says that its repair has not finished."""


class Filed(NamedTuple):
    repair: int
    number: int
    path: str


class UndoRecords:
    """A repair that was killed and the one that finishes it count as one, and are undone as one."""

    def __init__(self, store: Store, data: ProtectedPath) -> None:
        hidden = f"{temporary_prefix(os.path.basename(store.path))}."
        # In or beside the side-car or, if that is on a disc that cannot be written, with the data.
        self._homes = [(store.place.key, "" if store.is_folder else hidden), (data.folder, hidden)]
        self._dry_run = store.dry_run
        self._last: Filed | None = None

    def all(self) -> list[Filed]:
        """The oldest first."""
        return [each for each in self._listed() if each.number != _OPEN]

    def add(
        self,
        about: dict[str, Any],
        spans: Sequence[Span],
        read: Callable[[int, int], Bytes],
        like: os.stat_result,
    ) -> UndoRecord:
        last = self._last or self._begin()
        errors = []
        for folder, prefix in self._homes:
            path = os.path.join(folder, f"{prefix}undo.{last.repair}.{last.number + 1}")
            try:
                record = write_record(path, about, spans, read, like)
            except StorageError as error:
                errors.append(error)
                continue
            self._last = Filed(last.repair, last.number + 1, path)
            return record
        raise StorageError(
            f"{printable(about['path'])} was not repaired, as the bytes that this would replace "
            f"could not be saved: {errors[0]}"
        )

    def finish(self) -> None:
        with suppress(OSError):
            self.discard([each.path for each in self._listed() if each.number == _OPEN], None)

    def discard(self, paths: Sequence[str], log: RemovalLog | None) -> None:
        for path in paths:
            folder = LocalPlace(os.path.dirname(path))
            place = Rehearsal(folder) if self._dry_run else folder
            rules.remove([Spot(place, os.path.basename(path))], AskedFor(), log)

    def _begin(self) -> Filed:
        listed = self._listed()
        last = listed[-1] if listed else Filed(0, _OPEN, "")
        if any(each.repair == last.repair and each.number == _OPEN for each in listed):
            return last
        for folder, prefix in self._homes:
            with suppress(OSError):
                name = f"{prefix}undo.{last.repair + 1}.{_OPEN}"
                LocalPlace(folder).create(name, Access()).close()
                break
        return Filed(last.repair + 1, _OPEN, "")

    def _listed(self) -> list[Filed]:
        found = set()
        for folder, prefix in self._homes:
            with suppress(OSError):
                for name in os.listdir(folder):
                    if name.startswith(prefix) and (match := UNDO.fullmatch(name, len(prefix))):
                        found.add(Filed(int(match[1]), int(match[2]), os.path.join(folder, name)))
        return sorted(found)
