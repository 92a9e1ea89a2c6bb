"""A side-car on disk. For a file it is one file; for a folder, a file a group and an index."""

import os
from collections.abc import Collection, Sequence
from contextlib import AbstractContextManager, ExitStack, suppress
from dataclasses import dataclass, replace

from mojette_ecc.backends.base import Access, Place, Spot, explained
from mojette_ecc.backends.local import LocalPlace
from mojette_ecc.backends.turns import locked
from mojette_ecc.errors import RestoreError, UsageError
from mojette_ecc.gate import rules
from mojette_ecc.gate.drafts import Draft, sweep, temporary_prefix
from mojette_ecc.gate.owners import hand_over
from mojette_ecc.gate.rehearsal import Rehearsal
from mojette_ecc.gate.rules import AskedFor, Foreseen, Identity, Superseded, WorseCopy, sync_all
from mojette_ecc.reports.removals import RemovalLog
from mojette_ecc.reports.status import Reason
from mojette_ecc.sidecar.format.catalog import (
    ID_BYTES,
    Catalog,
    Group,
    NewerVersionError,
    parse_catalog,
)
from mojette_ecc.sidecar.format.header import FIXED_BYTES, MAX_BYTES, VERSION
from mojette_ecc.sidecar.reading import Effort
from mojette_ecc.sidecar.store import histories
from mojette_ecc.sidecar.store.histories import Kinship
from mojette_ecc.sidecar.store.parity import Parity, agreed_header
from mojette_ecc.sidecar.store.writing import Sources, write_group
from mojette_ecc.support.printing import printable
from mojette_ecc.support.sidecar_signs import INDEX, is_part


class Store:
    """Reads and writes the files of one side-car, and takes the outdated ones to the gate."""

    def __init__(self, label: str, is_folder: bool, *, dry_run: bool = False) -> None:
        self.label, self.path, self.is_folder = label, os.path.realpath(label), is_folder
        folder = LocalPlace(label, self.path)
        if not is_folder:
            folder = LocalPlace(os.path.dirname(label) or os.curdir, os.path.dirname(self.path))
        self.place: Place = Rehearsal(folder) if dry_run else folder
        self.dry_run = dry_run
        self.removals = RemovalLog()
        self.index_flawed = False
        self.other_histories: dict[int, Catalog] = {}
        """By generation. They and their groups stay until `forget`."""
        self.owner: os.stat_result | None = None
        """If set, new files get this owner, group and mode, whoever writes them."""
        self._generation = 0
        self._ancestors: tuple[str, ...] = ()
        self._body = b""

    def lock(self) -> AbstractContextManager[None]:
        return locked([self.place], "" if self.is_folder else os.path.basename(self.path))

    def read(self) -> Catalog:
        try:
            return self._read_index() if self.is_folder else self._read_header()
        except NewerVersionError as error:
            raise RestoreError(
                f"{printable(self.label)} has side-car format version {error}, and this release "
                f"reads version {VERSION}. Use a newer mojette-ecc."
            ) from None
        except ValueError as error:
            raise RestoreError(
                printable(f"{self.label} is not a side-car, or is destroyed: {error}")
            ) from None

    @property
    def notes(self) -> list[str]:
        if not self.other_histories:
            return []
        return [
            f"{printable(self.label)} also holds another history of itself, as after a copy over "
            "it. Both are used, and kept until you run mojette forget on it."
        ]

    def keep_owner(self) -> None:
        """Write for whoever has written this side-car so far."""
        paths = self._generations()[self._generation] if self.is_folder else [self.path]
        self.owner = os.stat(paths[0])

    def parity(self, group: Group) -> Parity:
        path = os.path.join(self.place.key, self._name(group))
        return Parity(path, group, group.id if self.is_folder else self._body)

    def is_complete(self, group: Group) -> bool:
        with suppress(FileNotFoundError):
            return self.place.size(self._name(group)) == group.layout.size
        return False

    def head_bytes(self, catalog: Catalog) -> int:
        size = FIXED_BYTES + (ID_BYTES if self.is_folder else len(catalog.pack()))
        if size >= MAX_BYTES:
            raise UsageError("the file's path is too long to record")
        return size

    def write(
        self,
        catalog: Catalog,
        group: Group,
        sources: Sources,
        effort: Effort,
        *,
        again: bool = False,
    ) -> Group:
        """Write a group's file. `again` is for one that is listed, and gets the same bytes."""

        def body_of(group: Group) -> bytes:
            if self.is_folder:
                return group.id
            return self._body if again else replace(catalog, groups=(group,)).pack()

        name = self._name(group)
        with explained("write", self.place.label_of(name)):
            taken = rules.exists(self.place, name)
        if self.dry_run:
            if taken:
                reason = Reason.WORSE_COPY if again else Reason.SUPERSEDED
                rules.remove([Spot(self.place, name)], Foreseen(reason), self.removals)
            return group
        access = _access(catalog, [entry.mode for entry in group.entries], sources[0][0])
        with Draft(self.place, name, name, access) as draft:
            group = write_group(draft, group, sources, body_of, effort)
            self._hand_over(draft, again=again)
            written = _WrittenGroup(Parity(draft.path, group, body_of(group)))
            if not taken:
                draft.publish_as_listed()
            elif again:
                draft.publish_over(WorseCopy(written), self.removals)
            else:
                draft.publish_over(Superseded([written]), self.removals)
        sync_all([self.place])
        return group

    def as_next(self, catalog: Catalog) -> Catalog:
        """With the ancestors that the next index will name, as they take room in it."""
        return replace(catalog, ancestors=self._ancestors) if self.is_folder else catalog

    def commit(self, catalog: Catalog) -> None:
        """Write the next index. It counts from the moment that enough of its shards have names."""
        if not self.is_folder:
            return
        from mojette_ecc.sidecar.store import index

        catalog, generation = self.as_next(catalog), max(self._generations(), default=0) + 1
        access, drafts = _access(catalog, [], None), []
        with ExitStack() as stack:

            def create(name: str) -> Draft:
                drafts.append(stack.enter_context(Draft(self.place, name, "index", access)))
                return drafts[-1]

            index.write(catalog, generation, create)
            for draft in drafts:
                self._hand_over(draft, again=True)
                draft.finish()
            for draft in drafts:
                draft.publish_as_listed()
        sync_all([self.place])
        self._generation, self.index_flawed = generation, False
        self._ancestors = histories.following(catalog)

    def sweep(self, catalog: Catalog) -> None:
        """Remove what the index has replaced, and what killed runs have left."""
        with suppress(OSError):
            own = "" if self.is_folder else temporary_prefix(os.path.basename(self.path))
            found = [name for name in os.listdir(self.place.key) if name.startswith(own)]
            sweep((Spot(self.place, name) for name in found), self.removals)
            if not self.is_folder or self.index_flawed:
                return
            grounds = Superseded([_CurrentIndex(self, catalog, self._generation)])
            staying = {self._generation: catalog, **self.other_histories}
            for doomed in self._outside(staying, found):
                rules.remove(doomed, Foreseen() if self.dry_run else grounds, self.removals)

    def forget_other_histories(self, catalog: Catalog) -> int:
        """Returns how many there were. What only they protect is put on record first."""
        count = len(self.other_histories)
        if count:
            self.commit(catalog)
            self.other_histories = {}
            index = _CurrentIndex(self, catalog, self._generation)
            grounds = Foreseen(Reason.ASKED_FOR) if self.dry_run else AskedFor([index])
            for doomed in self._outside({self._generation: catalog}, os.listdir(self.path)):
                rules.remove(doomed, grounds, self.removals)
        return count

    def stored_bytes(self) -> int:
        if not self.is_folder:
            return os.path.getsize(self.path)
        return sum(self.place.size(name) for name in os.listdir(self.path) if is_part(name))

    def _outside(self, staying: dict[int, Catalog], found: Sequence[str]) -> list[list[Spot]]:
        """The other indexes, and then the other groups: no index may name a group that is gone."""
        listed = {self._name(group) for each in staying.values() for group in each.groups}
        indexes, groups = [], []
        for name in sorted(filter(is_part, found)):
            if (shard := INDEX.fullmatch(name)) and int(shard[1]) not in staying:
                indexes.append(Spot(self.place, name))
            elif not shard and name not in listed:
                groups.append(Spot(self.place, name))
        return [doomed for doomed in (indexes, groups) if doomed]

    def _hand_over(self, draft: Draft, *, again: bool) -> None:
        if (
            self.owner is not None
            and not self.dry_run
            and self.owner.st_uid != os.stat(draft.path).st_uid
        ):
            hand_over(draft.path, self.owner, self.owner.st_mode & 0o666 if again else None)

    def _name(self, group: Group) -> str:
        return f"group.{group.id.hex()}" if self.is_folder else os.path.basename(self.path)

    def _read_header(self) -> Catalog:
        header = agreed_header(self.path)
        if header is None:
            raise ValueError("it holds no header")
        if header.version != VERSION:
            raise NewerVersionError(header.version)
        catalog, self._body = parse_catalog(header.body), header.body
        heads = [group.layout.head for group in catalog.groups for _ in group.entries]
        is_one_file = len(catalog.groups) == len(list(catalog.entries())) == 1
        if not is_one_file or heads != [FIXED_BYTES + len(header.body)]:
            raise ValueError("its header does not describe one file")
        return catalog

    def _generations(self) -> dict[int, list[str]]:
        found: dict[int, list[str]] = {}
        if self.dry_run and not os.path.exists(self.path):
            return found
        for name in os.listdir(self.path):
            if match := INDEX.fullmatch(name):
                found.setdefault(int(match[1]), []).append(os.path.join(self.path, name))
        return found

    def _read_index(self) -> Catalog:
        """The highest generation that decodes, with what only other histories protect."""
        # It loads the code for shards, which a single file does without.
        from mojette_ecc.sidecar.store import index

        current, strangers = None, []
        for generation, paths in sorted(self._generations().items(), reverse=True):
            catalog, flawed = index.read(paths)
            if current is None:
                # If there is no catalog, a run was killed while it named these shards.
                current, self._generation = catalog, generation
                self.index_flawed = self.index_flawed or flawed
            elif catalog is not None:
                kinship = histories.kinship(current, catalog)
                if kinship is not Kinship.ANCESTOR:
                    self.other_histories[generation] = catalog
                if kinship is Kinship.STRANGER:
                    strangers.append(catalog)
        if current is None:
            raise ValueError("too little is left of its index")
        self._ancestors = histories.following(current)
        current = histories.merged_with(current, strangers)
        if any(group.layout.head != FIXED_BYTES + ID_BYTES for group in current.groups):
            raise ValueError("a group's header has the wrong size")
        return current


@dataclass(frozen=True)
class _WrittenGroup:
    """A group's draft, as the gate examines it before it takes another file's place."""

    parity: Parity

    def is_whole_without(self, doomed: Collection[Identity]) -> bool:
        return self.parity.size == self.parity.group.layout.size

    @property
    def is_read_back(self) -> bool:
        return self.parity.is_sound()


@dataclass(frozen=True)
class _CurrentIndex:
    """The index that takes over from the others, as the disk has it now."""

    store: Store
    catalog: Catalog
    generation: int

    def is_whole_without(self, doomed: Collection[Identity]) -> bool:
        from mojette_ecc.sidecar.store import index

        paths = self.store._generations().get(self.generation, [])
        needed = {*map(os.path.basename, paths), *map(self.store._name, self.catalog.groups)}
        return needed.isdisjoint(name for _, name in doomed) and index.is_intact(paths)


def _access(catalog: Catalog, modes: list[int], path: str | None) -> Access:
    """Line sums give away content, so only those who can read all of it may read them."""
    mode = 0o666
    for each in {*modes, *catalog.folders.values()}:
        mode &= each
    alone = path is not None and len(modes) == 1
    return Access(mode | 0o600, os.stat(path).st_gid if path and alone else -1)
