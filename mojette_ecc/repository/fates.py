"""When an old version is deleted. These functions read the records and decide. They do nothing.

An old version is deleted only if the records show that it has been superseded, or if the user asks
(`forget`, `--prune`). In any doubt it is kept, and `decode --kept` restores it.

- A file's own set goes if the current entry names it under `replaces`. Encode writes that only when
  the judge (changes/judge.py) has found an edit, or the same content, and nothing else puts the
  source in doubt (operations/encode/departures.py). Debris goes too: what a killed run never put on
  record, what release 1.0 had retired, and a stale disk's few shards of an ancestor's version.
- A loose set has no manifest, so the judge compares it with the set that has replaced it.
- A pack goes once the manifest lists it as dropped, or if no manifest ever listed it.
- A set that recode has written anew goes, and so does a new one that it never put on record.
- An older manifest goes if the current one offers all that it does; or if the current one descends
  from it, and every file of the current one can be restored. Otherwise it is another branch, or the
  last hope for a lost file. It is then spared, and so is all that it lists.

Two more guards come after this. The gate (gate/rules.py) deletes nothing unless what takes over is
whole. And repair carries out no fate while it knows of a lost file (operations/repair/verb.py).
"""

from dataclasses import dataclass
from enum import Enum

from mojette_ecc.changes.judge import Clock, Stamp, judge
from mojette_ecc.reports.sets import SetInfo
from mojette_ecc.repository.base import Entry, Holding, Role
from mojette_ecc.repository.listing import Folder, Site, standing_of
from mojette_ecc.shards.select import State, are_one_content, is_most, succession_of
from mojette_ecc.shards.sets import ShardSet


class Fate(Enum):
    """What becomes of a set that is not the current one."""

    DELETE = "delete"
    KEEP = "keep"
    """It gets the names of a kept version."""
    LEAVE = "leave"
    """It is none of this run's business, and at most moves out of the way."""


@dataclass(frozen=True)
class Lineage:
    """What the other manifests in a tree's places mean for it. tree/branches.py works it out."""

    superseded: frozenset[str] = frozenset()
    """The ids of the manifests that may go."""
    outgrown: frozenset[str] = frozenset()
    """The ids of the sets that they list, and the current manifest does not."""
    spared: frozenset[str] = frozenset()
    """The same for the manifests that stay, and whatever else this run has found must stay."""
    stale_roots: frozenset[str] = frozenset()
    """The places that missed a run."""
    has_gaps: bool = False
    """Whether some place lacks the manifest. The disk that was there may have had a later one."""


def is_superseded(*, offers_more: bool, is_ancestor: bool, current_is_complete: bool) -> bool:
    """For another manifest of the tree.

    `offers_more`: it lists a version that the current manifest lacks, or cannot restore.
    """
    return not offers_more or (is_ancestor and current_is_complete)


def may_have_been_on_record(other: ShardSet, lineage: Lineage) -> bool:
    """For a set that looks like the work of a run that stopped before its manifest."""
    return other.set_id.hex() in lineage.outgrown or (lineage.has_gaps and other.enough)


def of_manifest(other: ShardSet, lineage: Lineage) -> Fate:
    """Another tree's manifest is kept too, as it may be the last copy."""
    return Fate.DELETE if other.set_id.hex() in lineage.superseded else Fate.KEEP


def of_rival(other: ShardSet, current: ShardSet, holding: Holding, lineage: Lineage) -> Fate:
    """For a set that lies under the names of a holding."""
    match holding.role:
        case Role.LOOSE:
            return _of_passed_over(other, current)
        case Role.FILE:
            return of_file_version(other, holding.files[0], holding.site, lineage)
        case Role.MANIFEST:
            return of_manifest(other, lineage)
        case Role.PACK:
            return Fate.DELETE if are_one_content(other, current) else Fate.LEAVE


def of_set_beside_recoded(
    other: ShardSet, current: ShardSet, holding: Holding, lineage: Lineage
) -> Fate:
    """For a set that lies under the names of one that recode has just written or moved."""
    if are_one_content(other, current):
        return Fate.DELETE
    if holding.role is Role.LOOSE:
        # The new set does not record which versions the old one had replaced.
        return Fate.KEEP if other.set_id in holding.open().supersedes else Fate.LEAVE
    return of_rival(other, current, holding, lineage)


def of_file_version(other: ShardSet, entry: Entry, site: Site, lineage: Lineage) -> Fate:
    """For a set that lies under the name of a tree's file, and is not the one on record."""
    set_id, states = other.set_id.hex(), set(standing_of(other).states)
    if other.description.name != entry.name:
        return Fate.LEAVE
    if State.KEPT in states:
        return Fate.KEEP
    if set_id == entry.replaces:
        return Fate.DELETE
    if set_id in lineage.spared:
        return Fate.KEEP
    never_on_record = states == {State.PENDING} and not may_have_been_on_record(other, lineage)
    if never_on_record or State.RETIRED in states or _is_scrap(other, site, lineage):
        return Fate.DELETE
    return Fate.KEEP


def of_unlisted(
    other: ShardSet, folder: Folder, lineage: Lineage, *, by_stopped_run: bool = False
) -> Fate:
    """For a set in a tree's places under a name that the manifest does not list."""
    if State.KEPT in standing_of(other).states:
        return Fate.LEAVE
    if other.set_id.hex() in lineage.spared:
        return Fate.KEEP
    if _is_scrap(other, folder, lineage):
        return Fate.DELETE
    # The file may have left the source since, so this can be its only copy.
    was_the_trees = by_stopped_run or (other.enough and other.set_id.hex() in lineage.outgrown)
    return Fate.KEEP if was_the_trees else Fate.LEAVE


def of_unlisted_pack(
    other: ShardSet, folder: Folder, lineage: Lineage, *, dropped: bool, abandoned: bool
) -> Fate:
    """`abandoned`: it was written by a later run, which never wrote a manifest."""
    if other.set_id.hex() in lineage.spared:
        return Fate.LEAVE
    if dropped or abandoned or _is_scrap(other, folder, lineage):
        return Fate.DELETE
    return Fate.LEAVE


def of_replaced_loose_set(old: ShardSet, new: SetInfo, *, same_bytes: bool = False) -> Fate:
    """For a loose set that a forced encode replaces.

    `same_bytes` says that the file was read against it. Digests differ if the stripes do.
    """
    states = set(standing_of(old).states)
    if State.KEPT in states:
        return Fate.KEEP
    if states == {State.PENDING} and not old.enough:
        return Fate.DELETE
    recorded = Stamp(old.size, old.description.mtime_ns)
    same_content = same_bytes or old.info().digest == new.digest
    verdict = judge(recorded, new, Clock.UNKNOWN, same_content=same_content)
    return Fate.DELETE if verdict.frees_old_version else Fate.KEEP


def is_copy_apart(other: ShardSet, current: ShardSet) -> bool:
    """Whether it is a loose set in places of its own, rather than what stale disks hold."""
    here, there = standing_of(current), standing_of(other)
    apart = is_most(other) and there.places.isdisjoint(here.places)
    return apart and not succession_of(current).missed(other, here, there)


def _of_passed_over(other: ShardSet, current: ShardSet) -> Fate:
    """For a loose set that readers pass over for a newer one of its name.

    Finish what a forced encode began. Any other such set may matter to somebody.
    """
    if other.set_id not in current.supersedes or is_copy_apart(other, current):
        return Fate.LEAVE
    # A standing is the places in which a set lies, and the kinds of names that its files have.
    ours, theirs = standing_of(current), standing_of(other)
    # A succession is what the newer set recorded: the set it replaced, and its count of places.
    succession = succession_of(current)
    if other.whole and len(theirs.places) < succession.places:
        # A stale disk that had all of it looks just like a copy that somebody made.
        return Fate.KEEP
    was_being_replaced = (
        succession.replaces == other.set_id
        or State.PENDING in (*ours.states, *theirs.states)
        or State.RETIRED in theirs.states
    )
    if was_being_replaced:
        return of_replaced_loose_set(other, current.info())
    shares_a_place = bool(ours.places & theirs.places)
    fills_its_gaps = current.shards.isdisjoint(other.shards)
    is_on_stale_disks = other.enough and not is_most(other)
    return Fate.KEEP if shares_a_place or fills_its_gaps or is_on_stale_disks else Fate.LEAVE


def _is_scrap(other: ShardSet, where: Site | Folder, lineage: Lineage) -> bool:
    """Too few shards of an ancestor's set to restore it, all in places that missed a run."""
    rows = zip(where.places, where.roots, strict=True)
    stale = {place.key for place, root in rows if root in lineage.stale_roots}
    return (
        other.set_id.hex() in lineage.outgrown
        and not other.enough
        and standing_of(other).places <= stale
    )
