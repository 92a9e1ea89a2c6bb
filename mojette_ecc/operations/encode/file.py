"""Encode one input into places."""

import os
from contextlib import ExitStack, closing, suppress
from dataclasses import replace
from functools import partial

from mojette_ecc.backends import local
from mojette_ecc.backends.base import Place
from mojette_ecc.backends.turns import locked
from mojette_ecc.backends.urls import Address, Addresses, closing_places
from mojette_ecc.changes.judge import Clock, Stamp, Verdict, judge
from mojette_ecc.codec.geometry import Code
from mojette_ecc.errors import MojetteError, StorageError, UsageError
from mojette_ecc.format.description import Description
from mojette_ecc.gate import rules
from mojette_ecc.gate.drafts import Draft, already_exists, sweep
from mojette_ecc.gate.rules import Foreseen
from mojette_ecc.gate.sets import spots_of
from mojette_ecc.operations.encode.sources import describe_file, open_input
from mojette_ecc.operations.options import Encoding, Work
from mojette_ecc.reports.sets import Progress, SetInfo
from mojette_ecc.reports.status import Reason, Status
from mojette_ecc.reports.summary import Outcomes
from mojette_ecc.repository import names
from mojette_ecc.repository.base import entry_for
from mojette_ecc.repository.commit import Input, Staged
from mojette_ecc.repository.fates import Fate, of_replaced_loose_set
from mojette_ecc.repository.listing import Folder, Site, list_folder, standing_of
from mojette_ecc.repository.loose import LooseSet
from mojette_ecc.repository.placement import deal
from mojette_ecc.repository.places import output_places, prepare, record_mounts
from mojette_ecc.repository.settle import settle
from mojette_ecc.repository.spelling import loose_site
from mojette_ecc.repository.tree.unfinished import note_stranger
from mojette_ecc.repository.versions import (
    as_successor,
    fingerprint,
    matches,
    rotten,
)
from mojette_ecc.shards.select import State, current, succession_of
from mojette_ecc.shards.sets import ShardSet
from mojette_ecc.support.paths_given import a_path, checks_arguments, one_or_more
from mojette_ecc.support.printing import printable
from mojette_ecc.support.sources import Readable, binary


@checks_arguments(places=one_or_more(a_path))
def encode_file(
    source: Address | Readable,
    places: Addresses | None = None,
    needed: int = 4,
    spare: int = 2,
    *,
    systematic: bool = False,
    name: str | None = None,
    force: bool = False,
    check: bool = False,
    stripe_size: int | None = None,
    dry_run: bool = False,
    threads: int | None = None,
    progress: Progress | None = None,
) -> SetInfo:
    """Encode a file or a binary stream into NAME.00.mjt and so on, beside it or in places.

    With `check`, a set that is there already is compared with the file, and repaired.
    `dry_run` reads and reports as the real run would, and changes nothing.
    """
    how = Encoding(Code(needed, spare, systematic), force, check, stripe_size, dry_run=dry_run)
    return encode_input(source, places, name, how, Work(threads, progress))[0]


def encode_input(
    source: Address | Readable,
    places: Addresses | None,
    name: str | None,
    how: Encoding,
    work: Work,
) -> tuple[SetInfo, list[str]]:
    """The set, and remarks for people."""
    with ExitStack() as stack:
        if isinstance(source, str | bytes | os.PathLike):
            path = os.fsdecode(source)
            name = os.path.basename(path) if name is None else name
            given = describe_file(
                stack.enter_context(open_input(path, uncached=how.check)), name, how
            )
            beside = os.path.dirname(path) or "."
        else:
            name, beside = "stdin" if name is None else name, "."
            given = Input(binary(source), Description(name), how.code, stripe_size=how.stripe_size)
        if not names.is_safe(name):
            raise UsageError(f"{printable(name)!r} cannot be the name of a file")
        given.description.pack()
        targets = [local.LocalPlace(beside)] if places is None else output_places(places, how.code)
        top = prepare(stack.enter_context(closing_places(list(targets))), dry_run=how.dry_run)
        run = _FileRun(given, top, how, work)
        return replace(run.run(), removals=run.outcomes.removals.listed()), run.outcomes.notes


class _FileRun:
    """Encodes one input as a loose set, in the place of the set of its name if there is one."""

    def __init__(self, given: Input, top: Folder, how: Encoding, work: Work) -> None:
        self._given, self._top, self._how, self._work = given, top, how, work
        self._name = given.description.name
        self._site = loose_site(top, self._name)
        self._found = self._site.survey().sets if self._site.spots else []
        ours = (s for s in current(self._found, standing_of) if s.description.name == self._name)
        self._old = max(ours, key=lambda each: succession_of(each).rank, default=None)
        self._same_bytes = False
        self.outcomes = Outcomes()

    def run(self) -> SetInfo:
        how, old = self._how, self._old
        self._refuse_if_in_the_way()
        record_mounts(self._top)
        note_stranger(self._top, self._site.stem)
        self._look_after_kept()
        if old is None:
            return self._store(self._given)
        verdict = self._compare(old)
        self._same_bytes = verdict is Verdict.UNCHANGED
        if how.check and not how.force:
            repaired = self._repair(old)
            if repaired is not None and self._same_bytes:
                return repaired
        if verdict is Verdict.ROTTEN and not how.force:
            raise rotten(self._name)
        new, places = self._given.description, len(self._site.places)
        successor = as_successor(new, how.code, old, places, same_bytes=self._same_bytes)
        return self._store(replace(self._given, description=successor))

    @property
    def _looks_the_same(self) -> bool:
        """Whether only reading the file can tell it from the stored set."""
        if self._old is None:
            return False
        recorded = Stamp(self._old.size, self._old.description.mtime_ns)
        verdict = judge(recorded, self._given.description, Clock.UNKNOWN, same_content=False)
        return verdict is Verdict.ROTTEN

    def _refuse_if_in_the_way(self) -> None:
        how, site, old = self._how, self._site, self._old
        in_the_way = [spot for spot in site.named if _stem(spot.name) == site.stem]
        allowed = how.force
        if old is not None:
            in_the_way += spots_of(old)
            if self._looks_the_same and (how.check or _was_interrupted(site, old, self._given)):
                allowed = True
        if in_the_way and not allowed:
            raise already_exists(in_the_way[0].label)
        for shard, place in enumerate(deal(how.code, site.places)):
            if names.shard(site.stem, shard) in self._top.subfolders[place]:
                label = printable(place.label_of(names.shard(site.stem, shard)))
                raise UsageError(f"{label} already exists, and is a folder")

    def _look_after_kept(self) -> None:
        """Kept versions have no source, and would fade as disks are replaced."""
        empty: list[Place] = []
        if self._old is not None and not self._old.whole:
            used = {spot.place for spot in self._top.all_spots()}
            empty = [place for place in self._top.places if place not in used]
        for place in empty:
            self.outcomes.notes.append(printable(f"{place.label} was empty, and is now filled"))
        if not (empty or self._how.check):
            return
        for each in self._found:
            if each.enough and set(standing_of(each).states) == {State.KEPT}:
                self._repair(each, kept=True)

    def _compare(self, old: ShardSet) -> Verdict | None:
        """None if the file need not be read first, or there is no digest to read it against."""
        with closing(old):
            known = fingerprint(old.info()) if self._looks_the_same else ""
        if not known:
            return None
        return Verdict.UNCHANGED if matches(self._given.stream, known) else Verdict.ROTTEN

    def _repair(self, old: ShardSet, *, kept: bool = False) -> SetInfo | None:
        """Repair a set from its own shards. None if that cannot be done."""
        from mojette_ecc.repository.rebuild import Repairing, repair_and_tidy

        site, how = self._site, Repairing(self._work.threads, self._work.progress)
        holding = LooseSet(site, [entry_for((), old, kept=kept)], old, site.roots)
        with suppress(MojetteError):
            if repair_and_tidy(holding, old, how, self.outcomes) is Status.LOST:
                return None
            for each in list_folder(site.places).site(site.stem).survey().sets:
                if each.set_id == old.set_id:
                    with closing(each):
                        return each.info()
        return None

    def _store(self, given: Input) -> SetInfo:
        site, force = self._site, self._how.force
        sweep(site.spots, self.outcomes.removals)
        with Staged(given, site, pending=bool(site.named)) as staged:
            info = staged.write(self._work.threads, self._work.progress)
            if not site.named and not force:
                staged.publish(Draft.publish)
            elif not site.named and any(place.remote for place in site.places):
                staged.publish(Draft.publish_as_listed)
            else:
                with locked(site.places):
                    self._replace(staged, info)
        homes = enumerate(deal(self._how.code, site.places))
        shards = {n: (place.label_of(names.shard(site.stem, n)),) for n, place in homes}
        return replace(info, shards=shards)

    def _replace(self, staged: Staged, info: SetInfo) -> None:
        """Look again, as another run may have come in between."""
        site, set_id = self._top.relisted().site(self._site.stem), bytes.fromhex(info.set_id)
        if not site.named:
            staged.publish(Draft.publish_as_listed)
            return
        staged.turn_pending()
        site = site.after((), staged.publish(Draft.publish_as_listed))
        if settle(site, set_id, partial(self._fate_of, info), self.outcomes) is None:
            raise StorageError("the new shards do not read back, so the old ones stay")
        if site.is_rehearsed and self._old is not None and self._old.set_id == set_id:
            # The very same set is written again, and its new copies take over.
            rules.remove(spots_of(self._old), Foreseen(Reason.WORSE_COPY), self.outcomes.removals)

    def _fate_of(self, new: SetInfo, other: ShardSet) -> Fate:
        if other.description.name != self._name:
            return Fate.LEAVE
        if self._top.holds_tree:
            # It may be a file of the tree, which the manifest still names.
            return Fate.KEEP
        was_compared = self._old is not None and other.set_id == self._old.set_id
        return of_replaced_loose_set(other, new, same_bytes=was_compared and self._same_bytes)


def _was_interrupted(site: Site, old: ShardSet, given: Input) -> bool:
    """Whether a run on this very input may have left these files, killed while naming them."""
    traces = any(names.is_temporary(spot.name) for spot in site.spots) or (
        not old.whole and all(place.atomic for place in site.places)
    )
    alike = (old.description.mode, old.layout.code) == (given.description.mode, given.code)
    return traces and alike and len(old.members) == len(site.named)


def _stem(name: str) -> str | None:
    parsed = names.parse(name)
    return parsed and parsed.stem
