"""Ask the disks, before and after each command, what they restore. What has gone needs a reason.

| reason     | when it holds                                                                   |
|------------|---------------------------------------------------------------------------------|
| superseded | a run met an edit of that very version, and a descendant is whole at hand       |
| asked for  | `forget` or `--prune` covered it                                                |
| a draft    | only a run that did not finish wrote it, and nothing was given up for it        |

Whether a change is an edit is not judged from times, as the package must. The world knows.
"""

import itertools
from collections import defaultdict
from typing import NamedTuple

from tests.operations.histories.disks import Disks, Stored


class Request(NamedTuple):
    verb: str
    places: list
    source: dict | None = None
    """What an encode is given: a Version for each path."""
    prune: bool = False


class Record(NamedTuple):
    """What the places say of a file."""

    version: Stored
    mtime: int | None
    set_id: str
    departed: bool = False


class View(NamedTuple):
    everywhere: Disks
    """With the disks that are away."""
    at_hand: Disks
    listed: Disks
    """Those at hand, with each spoilt shard taken for sound, as it is until it is read."""


class Oracle:
    def __init__(self, world, is_tree):
        self._world, self._times, self._is_tree = world, world.times, is_tree
        self._data, self._own, self._held = {}, {}, defaultdict(set)
        """What each set has ever been seen to hold."""
        self._recorded = set()
        """The sets that any manifest has ever listed."""
        self._given = defaultdict(set)
        self._promised, self._asked_for = set(), set()
        self._edits, self._followers = defaultdict(set), defaultdict(set)

    def look(self, places):
        world = self._world
        at_hand, all_disks = Disks(places), world.all_disks()
        everywhere = at_hand if all_disks == places else Disks(all_disks)
        listed = Disks(places, world.originals) if world.originals else at_hand
        view = View(everywhere, at_hand, listed)
        for disks in view:
            self._data |= disks.data
            self._recorded |= {e["set_id"] for manifest in disks.manifests for e in manifest.files}
            for version, sets in disks.versions.items():
                for set_id in sets:
                    self._held[set_id].add(version)
            for set_id, version in disks.own.items():
                self._own[set_id] = Record(version, disks.times[set_id], set_id)
        return view

    def audit(self, request, before, *, finished):
        """Call this after each command, with the view from before it. Returns the view now."""
        after = self.look(request.places)
        if request.verb == "encode":
            self._note_encode(request, before, after, finished)
        elif request.verb == "forget":
            self._note_forget(before)
        elif request.verb == "recode":
            self._check_lost_files_stay(before, after)
        elif self._has_lost_a_file(before):
            _check_nothing_went(before.at_hand, after.at_hand)
        self._check_reasons(before.at_hand, after.at_hand, after, "the disks at hand")
        self._check_reasons(before.everywhere, after.everywhere, after, "all disks together")
        _check_dates(before, after)
        return after

    def records(self, disks):
        """Of loose sets, each that might be current."""
        if self._is_tree:
            return self._listed_by(disks.newest) if disks.newest else []
        return [self._own[s] for s in disks.sets if s in self._own and not disks.is_kept(s)]

    def owed(self, view, *earlier):
        """The versions at hand that are or were on record, or kept, and have no reason to go."""
        disks = view.at_hand
        if self._is_tree and not self.has_one_record(view):
            return set()
        manifests = [manifest for each in (view, *earlier) for manifest in each.at_hand.manifests]
        known = {r.version for manifest in manifests for r in self._listed_by(manifest)}
        known |= {v for s, v in disks.own.items() if disks.is_kept(s) or not self._is_tree}
        return {
            version
            for version in known & disks.versions.keys() & self._promised
            if not self._is_draft(version, disks)
            and not self._is_released(version, disks.versions.__contains__)
        }

    def short_of(self, margin, disks, places):
        """The current and the kept versions that do not survive the loss of so many places."""
        records = self.records(disks) if self._is_tree else []
        current = {r.version for r in records if not r.departed}
        kept = {r.version for r in records if r.departed and r.version in disks.versions}
        kept |= {version for set_id, version in disks.own.items() if disks.is_kept(set_id)}
        losses = list(itertools.combinations(map(str, places), margin))

        def is_short(version):
            sets = disks.versions.get(version, ())
            return not all(any(disks.survives(each, lost) for each in sets) for lost in losses)

        return set(filter(is_short, current)), set(filter(is_short, kept - current))

    def has_one_record(self, view):
        """Whether the disks are of one tree, and its latest manifest can be read."""
        newest = view.at_hand.newest
        return len(view.listed.trees) == 1 and newest is not None and newest == view.listed.newest

    def has_rotted(self, record, seen):
        old = record.version.content
        alike = len(old) == len(seen.content) and self._times.is_one_moment(
            record.mtime, seen.mtime
        )
        return alike and old != seen.content

    def may_be_rot(self, path, seen):
        """Whether any run was ever given this file as it was before it rotted."""
        return any(self.has_rotted(record, seen) for record in self._given[path])

    # What the commands allow

    def _note_encode(self, request, before, after, finished):
        for path, seen in request.source.items():
            self._given[path].add(Record(Stored(path, seen.content), seen.mtime, ""))
        for disks in (before.at_hand, before.listed):
            records = self.records(disks)
            was_copied = self._is_tree and _was_copied(records, request.source)
            for record in records:
                if seen := request.source.get(record.version.path):
                    self._note_change(record, seen, was_copied)
                elif request.prune and not self._has_moved_and_rotted(record, request.source):
                    self._asked_for.add(record.version)
        if finished:
            stored = {record.version for record in self.records(after.at_hand)}
            for version in stored & {Stored(p, v.content) for p, v in request.source.items()}:
                self._promised.add(version)
                self._asked_for.discard(version)
                self._edits.pop(version, None)

    def _note_change(self, record, seen, was_copied):
        old, new = record.version, Stored(record.version.path, seen.content)
        if old == new:
            return
        self._followers[old].add(new)
        if seen.mtime is None:
            in_doubt = 2 * len(new.content) < len(old.content)
        else:
            emptied = not new.content
            unproven = was_copied and len(new.content) == len(old.content)
            in_doubt = emptied or unproven or self._times.is_one_moment(record.mtime, seen.mtime)
        if not in_doubt:
            self._edits[old].add(new)

    def _has_moved_and_rotted(self, record, source):
        return not record.departed and any(self.has_rotted(record, v) for v in source.values())

    def _note_forget(self, before):
        """It covers all that is not current, except where the current version is lost."""
        disks = before.listed
        current = {r.version.path: r.version for r in self.records(disks) if not r.departed}
        seen = {version for each in disks.sets for version in self._held[each]}
        seen |= {r.version for manifest in disks.manifests for r in self._listed_by(manifest)}
        for version in seen | disks.versions.keys():
            if self._is_tree:
                now = current.get(version.path)
                covered = now is None or (now != version and now in disks.versions)
            else:
                others = (v for s, v in disks.own.items() if v != version and not disks.is_kept(s))
                covered = any(other.path == version.path for other in others)
            if covered:
                self._asked_for.add(version)

    # What they did

    def _check_reasons(self, old, new, after, where):
        def is_whole(version):
            sets = after.listed.versions.get(version, ())
            return version in after.at_hand.versions and any(map(after.listed.is_whole, sets))

        left = new.contents
        on_record = {r.version for manifest in old.manifests for r in self._listed_by(manifest)}
        for version in old.versions:
            if (
                version.content in left
                or version not in self._promised
                or self._is_draft(version, old)
            ):
                continue
            # A pack goes on holding the bytes of a file that was replaced long ago.
            is_residue = version not in on_record and version not in old.own.values()
            if is_residue and self._followers[version]:
                continue
            assert self._is_released(version, is_whole), (
                f"rule 1: {where} no longer restore {version}, and nothing allows that"
            )
            self._promised |= set(filter(is_whole, self._descendants(version)))

    def _is_draft(self, version, disks):
        """A run that fails may write again what an earlier one stored on disks that are gone."""
        sets = disks.versions[version]
        return self._is_tree and not any(s in self._recorded or disks.is_kept(s) for s in sets)

    def _is_released(self, version, is_safe):
        if version in self._asked_for:
            return True
        return any(is_safe(each) or each in self._asked_for for each in self._descendants(version))

    def _descendants(self, version):
        """Its edits, and whatever took their place in turn."""
        found, waiting = set(), list(self._edits[version])
        while waiting:
            if (each := waiting.pop()) not in found:
                found.add(each)
                waiting += self._followers[each]
        return found - {version}

    def _check_lost_files_stay(self, before, after):
        """The package corrects more than this reader does, so it may make a lost one whole."""
        for record in self.records(before.listed):
            if record.version not in after.at_hand.versions:
                left = {each.blob for each in after.at_hand.sets.get(record.set_id, ())}
                for shard in before.at_hand.sets.get(record.set_id, ()):
                    assert shard.blob in left, f"rule 1: {shard.path} of a lost file went"

    def _has_lost_a_file(self, view):
        records = self.records(view.listed) if self.has_one_record(view) else ()
        # The manifest alone restores an empty file.
        needed = {each.set_id for each in records if each.version.content and not each.departed}
        return not needed <= view.listed.data.keys()

    def _listed_by(self, manifest):
        records = []
        for entry in manifest.files:
            if (data := self._data.get(entry["set_id"])) is not None:
                content = data[entry.get("offset", 0) :][: entry.get("size", 0)]
                version, departed = Stored(entry["path"], content), "removed" in entry
                records.append(Record(version, entry["mtime_ns"], entry["set_id"], departed))
        return records


def _was_copied(records, source):
    """Whether most files have a new time and their old content."""
    retimed = 0
    for record in records:
        seen = source.get(record.version.path)
        if seen and seen.content and not record.departed:
            retimed += seen.content == record.version.content and seen.mtime != record.mtime
    return 2 * retimed > max(len(records), len(source))


def _check_nothing_went(before, after):
    for set_id, shards in before.sets.items():
        left = {(shard.disk, shard.number) for shard in after.sets.get(set_id, ())}
        gone = [shard.path for shard in shards if (shard.disk, shard.number) not in left]
        assert not gone, f"rule 1: a file is lost, and repair removes {gone}"


def _check_dates(before, after):
    """Readers go by the date, so a disk with an earlier manifest must never outrank a new one."""
    earlier = before.at_hand.newest
    if earlier is None or len(before.at_hand.trees) > 1:
        return
    for manifest in after.at_hand.manifests:
        if manifest.set_id not in before.listed.sets:
            assert manifest.date > earlier.date, "rule 3: a manifest is dated before its ancestor"
