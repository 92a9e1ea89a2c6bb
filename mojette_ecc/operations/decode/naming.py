"""What each entry of a tree is called on the disk that it is restored to."""

import os
from collections.abc import Callable, Iterable, Iterator
from itertools import chain, groupby, pairwise

from mojette_ecc.operations.decode.outputs import STEM_CHARACTERS
from mojette_ecc.repository.base import Entry, Parts
from mojette_ecc.support.portable import NameRules, restored_as, substitutes


class OutputNames:
    """Most entries keep their names. No two ever get the same, to the disk's mind."""

    def __init__(self) -> None:
        self._versions: dict[Entry, str] = {}
        self._substitutes: dict[Parts, str] = {}
        self._remarked: set[Parts] = set()

    def tell_apart(self, versions: list[Entry], id_of: Callable[[Entry], str]) -> None:
        """Of versions that share a path, a folder gets the name, or else the newest."""
        folders = {e.folder[:depth] for e in versions for depth in range(len(e.folder) + 1)}
        clashing = [
            entry for earlier, entry in pairwise(versions) if earlier.address == entry.address
        ]
        clashing += (entry for entry in versions if entry.parts in folders)
        for entry in clashing:
            self._versions[entry] = f"{entry.name[:STEM_CHARACTERS]}.kept-{id_of(entry)[:8]}"

    def suit(self, entries: Iterable[Entry], rules: NameRules, *, lists_folders: bool) -> None:
        """The entries are in a manifest's order. Kept and salvaged ones only imply folders."""
        implied: dict[Parts, set[str]] = {}
        if not lists_folders:
            entries = list(entries)
            for folder in {entry.folder for entry in entries}:
                for depth, name in enumerate(folder):
                    implied.setdefault(folder[:depth], set()).add(name)
        for folder, inside in groupby(entries, lambda entry: entry.folder):
            names = (self._versions.get(entry, entry.name) for entry in inside if entry.name)
            self._substitute(folder, chain(sorted(implied.pop(folder, ())), names), rules)
        for folder, folders in implied.items():
            self._substitute(folder, sorted(folders), rules)

    def _substitute(self, folder: Parts, names: Iterable[str], rules: NameRules) -> None:
        for name, substitute in substitutes(names, rules).items():
            self._substitutes[*folder, name] = substitute

    def of(self, entry: Entry) -> str:
        name = self._versions.get(entry, entry.name) if self._versions else entry.name
        return self._substitutes.get((*entry.folder, name), name) if self._substitutes else name

    def of_folder(self, parts: Parts) -> Parts:
        if not self._substitutes:
            return parts
        return tuple(self._substitutes.get(parts[: n + 1], name) for n, name in enumerate(parts))

    def remarks(self, entry: Entry) -> Iterator[str]:
        """One for each substitute in the entry's path that has not been remarked on yet."""
        if not self._substitutes:
            return
        parts = (*entry.folder, self._versions.get(entry, entry.name))
        for above in (parts[:depth] for depth in range(1, len(parts) + 1)):
            if above in self._substitutes and above not in self._remarked:
                self._remarked.add(above)
                yield restored_as("/".join(above), self._substitutes[above])

    def path(self, root: str, entry: Entry) -> str:
        return os.sep.join((root.rstrip(os.sep), *self.of_folder(entry.folder), self.of(entry)))
