"""The manifests in some places: which trees they belong to, which is newest, and the next one."""

import io
import time
from contextlib import closing, suppress
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, TypeAlias

from mojette_ecc.backends.base import Place
from mojette_ecc.codec.geometry import Code
from mojette_ecc.errors import RestoreError, StorageError
from mojette_ecc.format.description import Description
from mojette_ecc.gate.drafts import sync_all
from mojette_ecc.repository import names
from mojette_ecc.repository.base import Holding
from mojette_ecc.repository.commit import Input, settle, write_set
from mojette_ecc.repository.listing import Folder, standing_of
from mojette_ecc.repository.marks import read_mark
from mojette_ecc.repository.tree.manifest import MAX_LINE_BYTES, Loader, Manifest, parse_header
from mojette_ecc.shards.decode import Reading, decode_to_sink
from mojette_ecc.shards.select import State, nothing_found
from mojette_ecc.shards.sets import ShardSet

Header: TypeAlias = dict[str, Any]
Outdated: TypeAlias = frozenset[str]
"""The roots of the places that hold an earlier manifest of this very tree, and not the current."""


class Generations:
    """Every shard of a manifest holds all of it. Each is dated later than the one it follows."""

    def __init__(self, top: Folder) -> None:
        self.top = top
        sets, self._strangers = top.site(names.MANIFEST).survey()
        sets = [each for each in sets if set(standing_of(each).states) != {State.KEPT}]
        self.sets = sorted(sets, key=time_of, reverse=True)
        self.current = self.sets[0] if self.sets else None
        self._headers: dict[ShardSet, Header] = {}

    def load(self) -> Manifest:
        if self.current is not None:
            return load(self.current)
        if any(each.other_version or each.unreached for each in self._strangers):
            raise nothing_found(self._strangers)
        unfinished = names.UNFINISHED in self.top.marks
        cause = "its first encode did not finish" if unfinished else "its manifest is lost"
        error = self.top.site(names.MANIFEST).nothing_left("the tree", cause)
        if isinstance(error, StorageError):
            raise error
        raise RestoreError(
            f"cannot read the tree in {', '.join(place.label for place in self.top.places)}: "
            f"{cause}.\nmojette decode --salvage gets back the files that are there."
        )

    @cached_property
    def holders(self) -> frozenset[str]:
        return standing_of(self.current).places if self.current else frozenset()

    @cached_property
    def outdated(self) -> Outdated:
        places = {key for each in self.earlier for key in standing_of(each).places} - self.holders
        rows = zip(self.top.places, self.top.roots, strict=True)
        return frozenset(root for place, root in rows if place.key in places)

    @cached_property
    def earlier(self) -> list[ShardSet]:
        others = [each for each in self.sets if each is not self.current]
        ours = self.header(self.current) if others and self.current else {}
        return [each for each in others if ours and is_one_tree(ours, self.header(each))]

    def header(self, shard_set: ShardSet) -> Header:
        """Empty if it cannot be read."""
        if shard_set not in self._headers:
            start, self._headers[shard_set] = io.BytesIO(), {}
            with suppress(RestoreError), closing(shard_set):
                decode_to_sink(shard_set, start, Reading(0, MAX_LINE_BYTES, threads=1))
                self._headers[shard_set] = parse_header(start.getvalue().partition(b"\n")[0])[1]
        return self._headers[shard_set]

    def trees(self) -> list["Claim"]:
        """The trees that the places say they belong to, the newest first."""
        reached = self.top.reached
        if len(self.sets) == 1 and all(place.key in self.holders for place in reached):
            return [Claim(self.sets[0], list(reached))]
        newest = {key: each for each in reversed(self.sets) for key in standing_of(each).places}
        claims: list[tuple[Header, Claim]] = []
        for place in sorted(
            reached, key=lambda p: -time_of(newest[p.key]) if p.key in newest else 1
        ):
            manifest = newest.get(place.key)
            header = self.header(manifest) if manifest else {}
            if not header and (mark := read_mark(self.top, names.TREE, place)):
                header = {"id": mark.decode("ascii", "replace").strip()}
            if not header and manifest is None:
                continue
            for known, claim in claims:
                if not known or not header or is_one_tree(known, header):
                    claim.places.append(place)
                    known |= {key: header[key] for key in header.keys() - known.keys()}
                    break
            else:
                claims.append((dict(header), Claim(manifest, [place])))
        # A first encode that never wrote a manifest made no tree, whatever id it left.
        unfinished = self.top.marks.get(names.UNFINISHED, {}).keys()
        found = [part for _, claim in claims for part in self._copies(claim, newest)]
        return [c for c in found if c.manifest or c.places - unfinished] or found

    def _copies(self, claim: "Claim", newest: dict[str, ShardSet]) -> list["Claim"]:
        """An earlier state in a full number of places of its own is a copy, and no stale disk."""
        holders: dict[ShardSet, list[Place]] = {}
        for place in (place for place in claim.places if place.key in newest):
            holders.setdefault(newest[place.key], []).append(place)
        full = [
            Claim(manifest, places)
            for manifest, places in holders.items()
            if isinstance(count := self.header(manifest).get("places"), int)
            and len(places) >= count
        ]
        if len(full) < 2 or full[0].manifest is not claim.manifest:
            return [claim]
        apart = {place for copy in full[1:] for place in copy.places}
        return [Claim(claim.manifest, [p for p in claim.places if p not in apart]), *full[1:]]

    def fate(self, other: ShardSet) -> bool | None:
        """Another tree's manifest is kept, as it may be the last copy."""
        return other.set_id not in {each.set_id for each in (*self.earlier, self.current) if each}

    def commit(self, manifest: Manifest, code: Code) -> "Generations":
        """Make this the current manifest in every place."""
        # The newest manifest wins, even if the clock has been set back.
        now = max(time.time_ns(), *(time_of(each) + 1 for each in self.sets), 0)
        description = Description("/" + names.MANIFEST, mtime_ns=now)
        site, ours = self.top.site(names.MANIFEST), manifest.header
        doomed = {s.set_id for s in self.sets if is_one_tree(ours, self.header(s) or ours)}
        with manifest.serialised() as file:
            # With one shard needed, any one place can say what the tree held.
            info, site = write_set(Input(file, description, Code(1, code.shards - 1)), site, 1)
        sync_all(site.places)
        if self.top.site(names.MANIFEST).named:
            set_id = bytes.fromhex(info.set_id)
            settled = settle(site, set_id, lambda other: other.set_id not in doomed)
            if not settled.done:
                raise StorageError("the new manifest does not read back from every place")
            site = settled.site
        self.top.update(site)
        return Generations(self.top)


@dataclass
class Claim:
    manifest: ShardSet | None
    places: list[Place] = field(default_factory=list)


@dataclass
class ManifestSet(Holding):
    generations: Generations

    in_tree = True

    def open(self) -> ShardSet:
        current = self.generations.current
        assert current is not None
        if not current.supersedes:
            current.supersede([each for each in self.generations.sets if each is not current])
        return current

    def fate(self, other: ShardSet, current: ShardSet) -> bool | None:
        return self.generations.fate(other)


def load(shard_set: ShardSet) -> Manifest:
    loader = Loader()
    with closing(shard_set):
        decode_to_sink(shard_set, loader, Reading(threads=1))
    return loader.manifest()


def is_one_tree(one: Header, other: Header) -> bool:
    """A manifest of release 1.0 has no id, so its name and source stand in."""
    if "id" in one and "id" in other:
        return bool(one["id"] == other["id"])
    return all(one[key] == other[key] for key in {"name", "source"} & one.keys() & other.keys())


def time_of(shard_set: ShardSet) -> int:
    with closing(shard_set):
        return shard_set.description.mtime_ns or 0
