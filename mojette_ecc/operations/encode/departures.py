"""Files that have left a tree: were they deleted, or has something gone wrong with the source?"""

from enum import Enum, auto

from mojette_ecc.changes.judge import is_same_time, is_untouched
from mojette_ecc.changes.stamps import Stamps
from mojette_ecc.operations.encode.source_tree import lies_below
from mojette_ecc.repository import names
from mojette_ecc.repository.base import Entry, Parts
from mojette_ecc.repository.tree.manifest import Manifest, side_by_side
from mojette_ecc.support.printing import printable


class _Seen(Enum):
    """Litter is what systems put in any folder, so it proves nothing about the source."""

    LEFT = auto()
    STAYED = auto()
    OVERWRITTEN = auto()
    LITTER_LEFT = auto()
    LITTER_STAYED = auto()


class Departures:
    """Watches one run, and then marks the departures that must not be pruned."""

    def __init__(self, before: Manifest, *, all_in_doubt: bool, trusted: bool) -> None:
        """`trusted` says that the user has confirmed a source with nothing in it."""
        self._before, self._trusted = before, trusted
        self.all_in_doubt = all_in_doubt
        self.unmounted: set[Parts] = set()
        self.displaced: list[Entry] = []
        """Replaced versions that seem to have moved elsewhere, and differ there."""
        self._seen: set[_Seen] = set()
        self._arrivals = Stamps()
        self._digests: set[int] = set()
        self._names: set[int] = set()
        """Hashes, as there may be millions. Both go with a size."""

    def see(self, now: Entry | None, then: Entry) -> None:
        if then.mount and not (now and now.mount):
            self.unmounted.add(then.parts)
        if now is not None and then.size and not is_untouched(then, now):
            self._seen.add(_Seen.OVERWRITTEN)
        if then.kind == "folder" or then.removed:
            return
        is_litter = then.name.startswith(".") or then.name.lower() in names.LITTER
        if now is None:
            self._seen.add(_Seen.LITTER_LEFT if is_litter else _Seen.LEFT)
        elif is_litter:
            self._seen.add(_Seen.LITTER_STAYED)
        elif then.kind == "file":
            self._seen.add(_Seen.STAYED)

    def arrived(self, entry: Entry) -> None:
        if self._before.body.size:
            self._digests.add(hash((entry.size, entry.digest)))
            self._names.add(hash((entry.size, entry.name)))
            self._arrivals.add(entry)

    def mark_doubts(self, new: Manifest, notes: list[str]) -> Manifest:
        """The manifest, with `doubt` on each departure of this run that may be an accident."""
        any_left = _Seen.LEFT in self._seen or _Seen.LITTER_LEFT in self._seen
        if not (any_left or (_Seen.OVERWRITTEN in self._seen and self._arrivals)):
            return new
        marked, reasons = Manifest(new.header), set()
        marked.packs = new.packs
        for entry, then in side_by_side(new.entries(), self._before.entries()):
            if entry is None:
                continue
            if then is not None and not then.removed:
                if entry.removed and (why := self._reason(entry)):
                    entry = entry._replace(doubt=True)
                    reasons.add(why)
                elif self._was_displaced(then, entry):
                    entry = entry._replace(replaces="")
                    self.displaced.append(then)
            marked.append(entry)
        new.close()
        for why in sorted(reasons):
            notes.append(f"{why}, so what has left the tree is kept, even by --prune")
        return marked

    @property
    def _is_wiped(self) -> bool:
        seen = self._seen
        if self._trusted or _Seen.STAYED in seen:
            return False
        return _Seen.LEFT in seen or _Seen.LITTER_STAYED not in seen

    def _has_arrived(self, entry: Entry) -> bool:
        return bool(entry.digest) and hash((entry.size, entry.digest)) in self._digests

    def _has_moved_badly(self, entry: Entry) -> bool:
        return self._arrivals.has_one_like(entry) and not self._has_arrived(entry)

    def _was_displaced(self, then: Entry, now: Entry) -> bool:
        """Whether it has moved badly, and another file has taken its name."""
        same_time = is_same_time(then.mtime_ns, now.mtime_ns) and then.size == now.size
        return not same_time and self._has_moved_badly(then)

    def _reason(self, entry: Entry) -> str | None:
        if self._has_arrived(entry):
            return None
        for folder in self.unmounted:
            if lies_below(entry, [folder]):
                return f"{printable('/'.join(folder)) or 'the source'} is no longer a mount point"
        if self.all_in_doubt:
            return "there was no manifest of this folder to compare with"
        if self._is_wiped:
            return "no earlier file is left in the source"
        # A copy gives new times, so a file that has moved may show only by its name and size.
        has_namesake = bool(entry.size) and hash((entry.size, entry.name)) in self._names
        if has_namesake or self._has_moved_badly(entry):
            return f"{printable(entry.path)} seems to have moved, and its content differs"
        return None
