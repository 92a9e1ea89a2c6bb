"""Files that have left a tree: were they deleted, or has something gone wrong with the source?"""

from mojette_ecc.operations.encode.walk import lies_below
from mojette_ecc.repository import names
from mojette_ecc.repository.base import Entry, Parts
from mojette_ecc.repository.tree.manifest import Manifest
from mojette_ecc.support.printing import printable


class Departures:
    """Watches one run, and then marks the departures that must not be pruned."""

    def __init__(self, before: Manifest, *, trusted: bool) -> None:
        """`trusted` says that the user has confirmed a source with nothing in it."""
        self._before, self._trusted = before, trusted
        self.unmounted: set[Parts] = set()
        self.all_in_doubt = False
        self._left = self._stayed = self._litter_left = self._litter_stayed = 0
        # Hashes, as there may be millions.
        self._stamps: set[int] = set()
        self._digests: set[int] = set()
        self._overwritten: set[int] = set()
        self.displaced: list[Entry] = []
        """Replaced versions that seem to have moved elsewhere, and differ there."""

    def see(self, now: Entry | None, then: Entry) -> None:
        if then.mount and not (now and now.mount):
            self.unmounted.add(then.parts)
        if now and then.size and now.mtime_ns != then.mtime_ns:
            self._overwritten.add(hash((then.size, then.mtime_ns)))
        if then.kind != "folder" and not then.removed:
            litter = then.name.startswith(".") or then.name.lower() in names.LITTER
            if now is None:
                self._litter_left, self._left = (
                    self._litter_left + litter,
                    self._left + (not litter),
                )
            elif litter:
                self._litter_stayed += 1
            elif then.kind == "file":
                self._stayed += 1

    def arrived(self, entry: Entry) -> None:
        if self._before.body.size:
            self._stamps.add(hash((entry.size, entry.mtime_ns)))
            self._digests.add(hash((entry.size, entry.digest)))

    def judge(self, new: Manifest, notes: list[str]) -> Manifest:
        """The manifest, with `doubt` on each departure of this run that may be an accident."""
        if not (self._left or self._litter_left or self._overwritten & self._stamps):
            return new
        wiped = not self._stayed and (self._left or not self._litter_stayed) and not self._trusted
        judged, before, reasons = Manifest(new.header), self._before.entries(), set()
        then = next(before, None)
        judged.packs = new.packs
        for entry in new.entries():
            while then is not None and then.order < entry.order:
                then = next(before, None)
            if then is None or then.order != entry.order or then.removed:
                pass
            elif entry.removed and (why := self._reason(entry, bool(wiped))):
                entry = entry._replace(doubt=True)
                reasons.add(why)
            elif entry.mtime_ns != then.mtime_ns and self._has_moved_badly(then):
                entry = entry._replace(replaces="")
                self.displaced.append(then)
            judged.append(entry)
        new.close()
        notes += (
            f"{why}, so what has left the tree is kept, even by --prune" for why in sorted(reasons)
        )
        return judged

    def _has_moved_badly(self, entry: Entry) -> bool:
        arrived = hash((entry.size, entry.digest)) in self._digests
        return (
            bool(entry.size) and hash((entry.size, entry.mtime_ns)) in self._stamps and not arrived
        )

    def _reason(self, entry: Entry, wiped: bool) -> str | None:
        if entry.digest and hash((entry.size, entry.digest)) in self._digests:
            return None
        for folder in self.unmounted:
            if lies_below(entry, [folder]):
                return f"{printable('/'.join(folder)) or 'the source'} is no longer a mount point"
        if self.all_in_doubt:
            return "there was no manifest of this folder to compare with"
        if wiped:
            return "no earlier file is left in the source"
        if self._has_moved_badly(entry):
            return f"{printable(entry.path)} seems to have moved, and its content differs"
        return None
