"""Hard links. A file with several names is in a group once, and the catalog notes its other names.

Listed twice, it would take the share twice, and each hole in it would have to be repaired twice.
"""

from collections.abc import Iterator

from mojette_ecc.changes.judge import is_untouched
from mojette_ecc.sidecar.format.catalog import ProtectedFile
from mojette_ecc.sidecar.names import is_kept_name, parents
from mojette_ecc.sidecar.survey import DataSurvey
from mojette_ecc.support.spilling import Ledger


class Links:
    """Sorts the further names of files by what has become of them. None is left among the new."""

    def __init__(self, survey: DataSurvey) -> None:
        self._survey = survey
        self.standing: dict[str, str] = {}
        """For each further name, the path under which its file is listed, or is about to be."""
        self.missing: dict[str, ProtectedFile] = {}
        self.parted: dict[str, ProtectedFile] = {}
        """Names that are now files of their own, as after a copy. Each has the entry it shared."""
        self.listed_twice: dict[str, str] = {}
        self.keeping: set[str] = set()
        """The files that also bear a name under which a repair keeps a changed file."""
        self._owners = Ledger(ProtectedFile)
        """By inode."""
        if survey.inodes:
            self._find_owners()
        # The recorded names come first: a new name proves nothing about their content.
        self._sort_recorded()
        if survey.inodes:
            self._sort_new()

    def broken(self) -> Iterator[tuple[str, ProtectedFile]]:
        yield from self.missing.items()
        yield from self.parted.items()

    def _find_owners(self) -> None:
        survey = self._survey
        for entry in survey.catalog.entries():
            inode, seen = survey.inodes.get(entry.path, None), survey.seen(entry)
            if inode is None or seen is None:
                continue
            if (owner := self._owners.get(inode, None)) is None:
                self._owners[inode] = entry
            elif owner.digest == entry.digest and is_untouched(owner, seen):
                self.listed_twice[entry.path] = owner.path

    def _sort_new(self) -> None:
        """A repair first gives a changed file the name to keep it by, and then replaces it.

        A kill in between leaves a listed file with a second name that is ours and not the user's.
        If that were repaired with the file, it would no longer hold what it was to keep.
        """
        survey, ours = self._survey, []
        for name, entry in self.parted.items():
            if (inode := survey.inodes.get(name, None)) is not None:
                self._owners[inode] = entry._replace(path=name)
        for path, inode in survey.inodes.items():
            if (new := survey.new.get(path, None)) is None:
                continue
            if (owner := self._owners.get(inode, None)) is None:
                self._owners[inode] = ProtectedFile(path, new.size, new.mtime_ns, new.mode)
            elif is_kept_name(path) and owner.path not in survey.new:
                ours.append(path)
                self.keeping.add(owner.path)
            else:
                self.standing[path] = owner.path
        survey.new.pop([*self.standing, *ours])

    def _sort_recorded(self) -> None:
        survey = self._survey
        for own, entry in survey.further_names():
            if survey.is_excluded(own.path):
                continue
            if survey.seen(own) is None:
                self.missing[own.path] = entry
            elif (owner := self._owners.get(survey.inodes.get(own.path, ""), None)) is not None:
                self.standing[own.path] = owner.path
            else:
                self.parted[own.path] = entry


def with_linked_files(only: set[str], survey: DataSurvey) -> set[str]:
    """To name a hard link is to name its file, which is listed and checked under another name."""
    if not only:
        return only
    inodes = survey.inodes
    wanted = (name for name in survey.catalog.links if not only.isdisjoint({name, *parents(name)}))
    linked = {inodes.get(name, None) for name in wanted} - {None}
    if not linked:
        return only
    listed = (entry.path for entry in survey.catalog.entries())
    return only | {path for path in listed if inodes.get(path, None) in linked}
