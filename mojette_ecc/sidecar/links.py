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
    """Sorts the further names of files by what has become of them. None is left among the new.

    A recorded name needs no check of its own only while it shares its file with a listed name
    that is recorded with the same content.
    """

    def __init__(self, survey: DataSurvey) -> None:
        self._survey = survey
        self.standing: dict[str, str] = {}
        """For each further name, the path under which its file is listed, or is about to be."""
        self.missing: dict[str, ProtectedFile] = {}
        self.parted: dict[str, ProtectedFile] = {}
        """Names that are now other files, as after a copy. Each has the entry that it shared."""
        self.listed_twice: dict[str, str] = {}
        self._owners = Ledger(ProtectedFile)
        """By inode."""
        self._claims: Ledger[int | None] = Ledger()
        """By inode, the digest of a name whose record has the file's time."""
        self._contested: set[str] = set()
        """The inodes whose names are not all meant to have one content."""
        if survey.inodes:
            self._find_owners()
        self._sort_recorded()
        if survey.inodes:
            self._sort_new()

    def broken(self) -> Iterator[tuple[str, ProtectedFile]]:
        yield from self.missing.items()
        yield from self.parted.items()

    def owner_of(self, path: str) -> ProtectedFile | None:
        """If the file has several names, the entry of the first that is on record."""
        return self._owners.get(self._survey.inodes.get(path, ""), None)

    def is_contested(self, path: str) -> bool:
        """Whether a repair in place would spoil the file under another of its names."""
        return self._survey.inodes.get(path, None) in self._contested

    def _find_owners(self) -> None:
        survey = self._survey
        for entry in survey.catalog.entries():
            inode, seen = survey.inodes.get(entry.path, None), survey.seen(entry)
            if inode is None or seen is None:
                continue
            self._claim(inode, entry)
            if (owner := self._owners.get(inode, None)) is None:
                self._owners[inode] = entry
            elif owner.digest == entry.digest and is_untouched(owner, seen):
                self.listed_twice[entry.path] = owner.path

    def _sort_recorded(self) -> None:
        survey = self._survey
        for own, entry in survey.further_names():
            if survey.is_excluded(own.path):
                continue
            owner = self.owner_of(own.path)
            if survey.seen(own) is None:
                self.missing[own.path] = entry
            elif owner is not None and owner.digest == own.digest:
                self.standing[own.path] = owner.path
            else:
                self.parted[own.path] = entry
        for name, entry in self.parted.items():
            if (inode := survey.inodes.get(name, None)) is None:
                continue
            self._claim(inode, own := survey.catalog.as_link(entry, name))
            if inode not in self._owners:
                self._owners[inode] = own

    def _claim(self, inode: str, entry: ProtectedFile) -> None:
        """A name whose record has another time was linked to this file since, and follows it."""
        if not self._survey.has_its_time(entry):
            return
        if self._claims.get(inode, entry.digest) != entry.digest:
            self._contested.add(inode)
        self._claims[inode] = entry.digest

    def _sort_new(self) -> None:
        """A repair first gives a changed file the name to keep it by, and then replaces it.

        A kill in between leaves a recorded file with a second name that is ours and not the user's.
        If that were repaired with the file, it would no longer hold what it was to keep.
        """
        survey, ours = self._survey, []
        for path, inode in survey.inodes.items():
            if (new := survey.new.get(path, None)) is None:
                continue
            if (owner := self._owners.get(inode, None)) is None:
                self._owners[inode] = ProtectedFile(path, new.size, new.mtime_ns, new.mode)
            elif is_kept_name(path) and owner.path not in survey.new:
                ours.append(path)
                self._contested.add(inode)
            else:
                self.standing[path] = owner.path
        survey.new.pop([*self.standing, *ours])


def with_linked_files(only: set[str], survey: DataSurvey) -> set[str]:
    """To name a hard link is to name its file, which is listed and recovered under another name.

    A listed file that has been edited apart from the link is no longer that file.
    """
    if not only:
        return only
    files, inodes = set(), survey.inodes
    for own, entry in survey.further_names():
        if only.isdisjoint({own.path, *parents(own.path)}):
            continue
        is_one_file = own.path in inodes and inodes.get(own.path, "") == inodes.get(entry.path, "")
        if is_one_file or survey.seen(entry) is None or survey.has_its_time(entry):
            files.add(entry.path)
    return only | files
