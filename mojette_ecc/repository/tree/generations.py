"""The manifests in some places: which trees they belong to, which is newest, and the next one."""

import io
import time
from collections.abc import Sequence
from contextlib import closing, suppress
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, TypeAlias

from mojette_ecc.backends.base import Place
from mojette_ecc.codec.geometry import Code
from mojette_ecc.errors import RestoreError, StorageError
from mojette_ecc.format.description import Description
from mojette_ecc.gate.drafts import sweep
from mojette_ecc.gate.rules import sync_all
from mojette_ecc.reports.summary import Outcomes
from mojette_ecc.repository import fates, names
from mojette_ecc.repository.base import Holding, Role
from mojette_ecc.repository.commit import Input, write_set
from mojette_ecc.repository.fates import Lineage
from mojette_ecc.repository.listing import Folder, Site, standing_of
from mojette_ecc.repository.marks import tree_id_in
from mojette_ecc.repository.settle import settle
from mojette_ecc.repository.tree.manifest import MAX_LINE_BYTES, Loader, Manifest, parse_header
from mojette_ecc.shards.decode import Reading, decode_to_sink
from mojette_ecc.shards.select import State, nothing_found
from mojette_ecc.shards.sets import ShardSet

Header: TypeAlias = dict[str, Any]

_ANCESTOR_DIGITS = 10
_MOST_ANCESTORS = 1000
"""Nearly three years of daily runs. An older manifest is taken for another branch, and kept."""


class Generations:
    """Every shard of a manifest holds all of it. Each is dated later than the one it follows."""

    def __init__(self, top: Folder) -> None:
        self.top = top
        found, self._strangers = top.site(names.MANIFEST).survey()
        self.kept = [each for each in found if set(standing_of(each).states) == {State.KEPT}]
        """The manifests of other branches and other trees. They are never current."""
        # Two branches can bear one date, if the clock was set back. The id then decides for good.
        unkept = (each for each in found if each not in self.kept)
        self.sets = sorted(unkept, key=lambda each: (time_of(each), each.set_id), reverse=True)
        self.current = self.sets[0] if self.sets else None
        self._headers: dict[bytes, Header] = {}
        if found:
            # A manifest has as many shards as each set of its tree.
            top.most_shards = max(each.layout.code.shards for each in found)

    def load(self) -> Manifest:
        if self.current is not None:
            manifest = load(self.current)
            self._headers[self.current.set_id] = dict(manifest.header)
            return manifest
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
    def relatives(self) -> list[ShardSet]:
        """The other manifests of the current one's tree, kept ones too."""
        others = [each for each in (*self.sets, *self.kept) if each is not self.current]
        if not others or self.current is None or not (ours := self.header(self.current)):
            return []
        return [each for each in others if is_one_tree(ours, self.header(each))]

    def is_ancestor(self, other: ShardSet) -> bool:
        """A time cannot tell an ancestor from another branch, so each manifest names its own."""
        return other.set_id.hex()[:_ANCESTOR_DIGITS] in self._ancestors()

    def next_time(self) -> int:
        """The newest manifest wins, even if the clock has been set back."""
        return max(time.time_ns(), *(time_of(each) + 1 for each in (*self.sets, *self.kept)), 0)

    def header(self, shard_set: ShardSet) -> Header:
        """Empty if it cannot be read."""
        if shard_set.set_id not in self._headers:
            start, header = io.BytesIO(), Header()
            with suppress(RestoreError), closing(shard_set):
                decode_to_sink(shard_set, start, Reading(0, MAX_LINE_BYTES, threads=1))
                _, header = parse_header(start.getvalue().partition(b"\n")[0])
            self._headers[shard_set.set_id] = header
        return self._headers[shard_set.set_id]

    def trees(self) -> list["TreeClaim"]:
        """The trees that the places say they belong to, the newest first."""
        reached = self.top.reached
        if len(self.sets) == 1 and all(place.key in self.holders for place in reached):
            return [TreeClaim(self.sets[0], list(reached))]
        newest = {key: each for each in reversed(self.sets) for key in standing_of(each).places}
        claims: list[tuple[Header, TreeClaim]] = []
        for place in sorted(
            reached, key=lambda p: -time_of(newest[p.key]) if p.key in newest else 1
        ):
            manifest = newest.get(place.key)
            header = self._identity(place, manifest)
            if not header and manifest is None:
                continue
            for known, claim in claims:
                if not known or not header or is_one_tree(known, header):
                    claim.places.append(place)
                    known |= {key: header[key] for key in header.keys() - known.keys()}
                    break
            else:
                claims.append((header, TreeClaim(manifest, [place])))
        # A first encode that never wrote a manifest made no tree, whatever id it left.
        unfinished = self.top.marks.get(names.UNFINISHED, {}).keys()
        found = [part for _, claim in claims for part in self._copies(claim, newest)]
        return [c for c in found if c.manifest or c.places - unfinished] or found

    def add(self, manifest: Manifest, code: Code) -> tuple[bytes, Site]:
        """Write this as the newest manifest, beside those that are there. Returns its set's id."""
        ancestors = self._ancestors()
        if self.current is not None:
            ancestors.append(self.current.set_id.hex()[:_ANCESTOR_DIGITS])
            manifest.header["ancestors"] = " ".join(ancestors[-_MOST_ANCESTORS:])
        description = Description("/" + names.MANIFEST, mtime_ns=self.next_time())
        site = self.top.site(names.MANIFEST)
        sweep(site.spots, None)
        with manifest.serialised() as file:
            # With one shard needed, any one place can say what the tree held.
            info, site = write_set(Input(file, description, Code(1, code.shards - 1)), site, 1)
        sync_all(site.places)
        return bytes.fromhex(info.set_id), site

    def commit(
        self, manifest: Manifest, code: Code, lineage: Lineage, outcomes: Outcomes
    ) -> "Generations":
        """Make this the current manifest in every place. It supersedes the one it was made from."""
        set_id, site = self.add(manifest, code)
        if self.top.site(names.MANIFEST).named:
            parent = self.current.set_id.hex() if self.current else ""
            lineage = replace(lineage, superseded=lineage.superseded | ({parent} - lineage.spared))
            settled = settle(site, set_id, partial(fates.of_manifest, lineage=lineage), outcomes)
            if settled is None:
                raise StorageError("the new manifest does not read back from every place")
            site = settled.site
        if site.is_rehearsed:
            return self
        self.top.update(site)
        following = Generations(self.top)
        following._headers = {**self._headers, set_id: dict(manifest.header)}
        return following

    def _ancestors(self) -> list[str]:
        listed = self.header(self.current).get("ancestors") if self.current else None
        return listed.split() if isinstance(listed, str) else []

    def _identity(self, place: Place, manifest: ShardSet | None) -> Header:
        """What a place says of its tree. Its mark still has the id that release 1.0 drops."""
        header = dict(self.header(manifest)) if manifest else {}
        if "id" not in header and (tree_id := tree_id_in(self.top, place)):
            header["id"] = tree_id
        return header

    def _copies(self, claim: "TreeClaim", newest: dict[str, ShardSet]) -> list["TreeClaim"]:
        """An earlier state in a full number of places of its own is a copy, and no stale disk."""
        holders: dict[ShardSet, list[Place]] = {}
        for place in (place for place in claim.places if place.key in newest):
            holders.setdefault(newest[place.key], []).append(place)
        full = [
            TreeClaim(manifest, places)
            for manifest, places in holders.items()
            if isinstance(count := self.header(manifest).get("places"), int)
            and len(places) >= count
        ]
        if len(full) < 2 or full[0].manifest is not claim.manifest:
            return [claim]
        apart = {place for copy in full[1:] for place in copy.places}
        return [TreeClaim(claim.manifest, [p for p in claim.places if p not in apart]), *full[1:]]


@dataclass
class TreeClaim:
    """Places that say they belong to one tree, and the newest manifest among them."""

    manifest: ShardSet | None
    places: list[Place] = field(default_factory=list)


@dataclass
class ManifestSet(Holding):
    """A manifest, as a set to verify and repair."""

    shard_set: ShardSet
    passed_over: Sequence[ShardSet] = ()

    role = Role.MANIFEST

    def open(self) -> ShardSet:
        if not self.shard_set.supersedes:
            self.shard_set.supersede(self.passed_over)
        return self.shard_set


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
