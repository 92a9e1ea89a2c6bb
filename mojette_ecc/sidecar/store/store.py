"""A side-car on disk. For a file it is one file; for a folder, a file a group and an index."""

import os
from collections.abc import Sequence
from contextlib import AbstractContextManager, ExitStack, suppress
from dataclasses import replace

from mojette_ecc.backends.base import Access
from mojette_ecc.backends.local import LocalPlace
from mojette_ecc.errors import RestoreError, UsageError
from mojette_ecc.gate.drafts import Draft, is_temporary, locked, sync_all, temporary_prefix
from mojette_ecc.sidecar.format.catalog import (
    ID_BYTES,
    Catalog,
    Group,
    NewerVersionError,
    parse_catalog,
)
from mojette_ecc.sidecar.format.header import FIXED_BYTES, MAX_BYTES, VERSION
from mojette_ecc.sidecar.reading import Meter
from mojette_ecc.sidecar.store.parity import Parity, agreed_header
from mojette_ecc.sidecar.store.writing import write_group
from mojette_ecc.support.printing import printable
from mojette_ecc.support.sidecar_signs import INDEX, is_part


class Store:
    def __init__(self, label: str, is_folder: bool) -> None:
        self.label, self.path, self.is_folder = label, os.path.realpath(label), is_folder
        self.place = (
            LocalPlace(label, self.path)
            if is_folder
            else LocalPlace(os.path.dirname(label) or os.curdir, os.path.dirname(self.path))
        )
        self.index_flawed = False
        self._generation = 0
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

    def parity(self, group: Group) -> Parity:
        path = os.path.join(self.place.path, self._name(group))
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
        sources: Sequence[tuple[str, int]],
        threads: int | None,
        meter: Meter,
        *,
        again: bool = False,
    ) -> Group:
        """Write a group's file. `again` is for one that is listed, and gets the same bytes."""

        def body_of(group: Group) -> bytes:
            if self.is_folder:
                return group.id
            return self._body if again else replace(catalog, groups=(group,)).pack()

        name = self._name(group)
        access = _access(catalog, [entry.mode for entry in group.entries], sources[0][0])
        with Draft(self.place, name, name, access) as draft:
            group = write_group(draft, group, sources, body_of, threads, meter)
            draft.publish(replace=True)
        sync_all([self.place])
        return group

    def commit(self, catalog: Catalog) -> None:
        """Write the next index. It counts from the moment that enough of its shards have names."""
        if not self.is_folder:
            return
        from mojette_ecc.sidecar.store import index

        generation = max(self._generations(), default=0) + 1
        access, drafts = _access(catalog, [], None), []
        with ExitStack() as stack:

            def create(name: str) -> Draft:
                drafts.append(stack.enter_context(Draft(self.place, name, "index", access)))
                return drafts[-1]

            index.write(catalog, generation, create)
            for draft in drafts:
                draft.finish()
            for draft in drafts:
                draft.publish(replace=True)
        sync_all([self.place])
        self._generation, self.index_flawed = generation, False

    def sweep(self, catalog: Catalog) -> None:
        """Remove what the index has replaced, and what killed runs have left."""
        listed = {self._name(group) for group in catalog.groups}
        own = "" if self.is_folder else temporary_prefix(os.path.basename(self.path))
        with suppress(OSError):
            # Indexes go first, so that none is left to name a group that is gone.
            for name in sorted(os.listdir(self.place.path), reverse=True):
                if is_temporary(name) and name.startswith(own):
                    self.place.remove_if_abandoned(name)
                elif self.is_folder and is_part(name) and not self.index_flawed:
                    shard = INDEX.fullmatch(name)
                    if int(shard[1]) != self._generation if shard else name not in listed:
                        self.place.remove(name)

    def stored_bytes(self) -> int:
        if not self.is_folder:
            return os.path.getsize(self.path)
        return sum(self.place.size(name) for name in os.listdir(self.path) if is_part(name))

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
        if heads != [FIXED_BYTES + len(header.body)] or not 1 == len(catalog.groups) == len(
            list(catalog.entries())
        ):
            raise ValueError("its header does not describe one file")
        return catalog

    def _generations(self) -> dict[int, list[str]]:
        found: dict[int, list[str]] = {}
        for name in os.listdir(self.path):
            if match := INDEX.fullmatch(name):
                found.setdefault(int(match[1]), []).append(os.path.join(self.path, name))
        return found

    def _read_index(self) -> Catalog:
        # It loads the code for shards, which a single file does without.
        from mojette_ecc.sidecar.store import index

        for generation, paths in sorted(self._generations().items(), reverse=True):
            catalog, flawed = index.read(paths)
            self.index_flawed |= flawed
            if catalog is None:
                # A run was killed while it named these. The index before them is still whole.
                continue
            self._generation = generation
            if any(group.layout.head != FIXED_BYTES + ID_BYTES for group in catalog.groups):
                raise ValueError("a group's header has the wrong size")
            return catalog
        raise ValueError("too little is left of its index")


def _access(catalog: Catalog, modes: list[int], path: str | None) -> Access:
    """Line sums give away content, so only those who can read all of it may read them."""
    mode = 0o666
    for each in {*modes, *catalog.folders.values()}:
        mode &= each
    alone = path is not None and len(modes) == 1
    return Access(mode | 0o600, os.stat(path).st_gid if path and alone else -1)
