"""Check one set, and rebuild its damaged and missing shards where they belong.

This only adds shards, and puts right ones in the place of damaged ones. Whatever else has to be
renamed or removed is handed back as a `Tidying`, for the caller to carry out when that is safe.
"""

from collections.abc import Collection, Sequence
from contextlib import AbstractContextManager, ExitStack, closing, nullcontext
from dataclasses import dataclass, field, replace
from functools import partial

from mojette_ecc.backends.base import Place, Spot, explained, failure, together
from mojette_ecc.backends.turns import locked
from mojette_ecc.errors import MojetteError, StorageError
from mojette_ecc.gate import rules
from mojette_ecc.gate.checked import CheckedDraft
from mojette_ecc.gate.drafts import sweep
from mojette_ecc.gate.rules import Foreseen, WorseCopy, identify, sync_all
from mojette_ecc.gate.sets import copies_of, is_whole, spots_of
from mojette_ecc.reports.removals import RemovalLog
from mojette_ecc.reports.sets import Progress, Report
from mojette_ecc.reports.status import Reason, Status
from mojette_ecc.reports.summary import Outcomes
from mojette_ecc.repository import fates, names
from mojette_ecc.repository.access import access_like, give_to_owner_of
from mojette_ecc.repository.base import Holding
from mojette_ecc.repository.fates import Fate, Lineage
from mojette_ecc.repository.listing import Site, open_source, survey
from mojette_ecc.repository.placement import Spread
from mojette_ecc.repository.settle import is_only_damage, set_aside, settle
from mojette_ecc.shards.scan import Survey
from mojette_ecc.shards.select import State
from mojette_ecc.shards.sets import ShardSet
from mojette_ecc.shards.verify import Verification, verify_set
from mojette_ecc.support.parts import Part
from mojette_ecc.support.printing import printable
from mojette_ecc.support.sources import Writable, reason


@dataclass(frozen=True)
class Repairing:
    """How sets are checked and repaired."""

    threads: int | None = None
    progress: Progress | None = None
    lineage: Lineage = field(default_factory=Lineage)
    even: bool = False
    """Spread the shards evenly even where that lets no more places be lost."""
    part: Part | None = None


@dataclass(frozen=True)
class Tidying:
    """Gives a repaired set its usual names, and clears away the versions that it was chosen over.

    Their fates were decided before the repair wrote anything. Its own pending names would
    otherwise pass for those of an encode that was cut short.
    """

    path: str
    site: Site
    set_id: bytes
    fates: dict[bytes, Fate]
    needs_lock: bool
    leaving: Sequence[Spot] = ()
    """In a dry run: the shards that it has pretended to write anew in other places."""

    size = 0
    sets = 1

    def carry_out(self, outcomes: Outcomes) -> dict[str, str]:
        """Returns the new label of each file that it has renamed."""
        rules.remove(self.leaving, Foreseen(Reason.WORSE_COPY), outcomes.removals)
        with _lock(self.site.places, self.needs_lock):
            settled = settle(self.site, self.set_id, self._fate_of, outcomes)
        return settled.renamed if settled else {}

    def _fate_of(self, other: ShardSet) -> Fate:
        return self.fates.get(other.set_id, Fate.LEAVE)


@dataclass(frozen=True)
class SetFinding:
    report: Report
    errors: Sequence[StorageError] = ()
    """Why some shards could not be read or written."""
    tidying: Tidying | None = None
    read: range | None = None
    """The stripes that were read, if not all were."""


def check_set(holding: Holding, shard_set: ShardSet, how: Repairing, log: RemovalLog) -> SetFinding:
    stripes = _stripes_to_read(holding, shard_set, how.part)
    verified = verify_set(shard_set, threads=how.threads, progress=how.progress, stripes=stripes)
    errors = _unreached(shard_set)
    if not shard_set.whole:
        # What a folder that we may not enter holds is unknown, and not missing.
        closed = (
            item for item in holding.site.errors.items() if isinstance(item[1], PermissionError)
        )
        errors += (failure("list", place.label, error) for place, error in closed)
    return SetFinding(_assess(holding, shard_set, verified, probed=False), errors, read=stripes)


def repair_set(
    holding: Holding, shard_set: ShardSet, how: Repairing, log: RemovalLog
) -> SetFinding:
    """A shard whose place is out of reach stays missing, with an error. The rest are repaired."""
    sweep(holding.site.spots, log)
    if how.part is not None and is_whole(shard_set) and not _is_untidy(holding, shard_set):
        # A shard is written whole, so only a set that needs that is read whole.
        finding = check_set(holding, shard_set, how, log)
        if finding.report.status == Status.INTACT and not finding.errors:
            return finding
    return _SetRepair(holding, shard_set, how, log).run()


def repair_and_tidy(
    holding: Holding, shard_set: ShardSet, how: Repairing, outcomes: Outcomes
) -> Status:
    """For encode, which has the source at hand and so need not wait to see what else is lost."""
    with closing(shard_set):
        finding = repair_set(holding, shard_set, replace(how, even=True), outcomes.removals)
    if finding.tidying is not None:
        finding.tidying.carry_out(outcomes)
    if finding.errors:
        raise finding.errors[0]
    return Status(finding.report.status)


def _stripes_to_read(holding: Holding, shard_set: ShardSet, part: Part | None) -> range | None:
    """All, if the tags already show a loss, so that the report can say what is lost."""
    digest_is_known = shard_set.digest is not None
    if part is None or not (shard_set.enough and shard_set.furthest.last and digest_is_known):
        return None
    name = holding.site.stem if holding.packed else holding.files[0].path
    return part.share(name, shard_set.stripes)


def _is_untidy(holding: Holding, shard_set: ShardSet) -> bool:
    states = {names.state_of(spot.name) for spot in spots_of(shard_set)}
    if holding.kept and State.KEPT in states:
        return False
    return bool(shard_set.supersedes) or states != {State.USUAL}


def _assess(
    holding: Holding, shard_set: ShardSet, verified: Verification, *, probed: bool
) -> Report:
    """Add how many places can be lost. A set that could be spread better is not intact."""
    report, code = verified.report, shard_set.layout.code
    if report.status == Status.LOST:
        return report
    flawed = {member.source.label for _, member in (*verified.flawed, *verified.unreached)}
    sound = [copy for copy in copies_of(shard_set) if copy[1].label not in flawed]
    spread = Spread(code, holding.site, sound, probed=probed)
    report = replace(report, spare_places=spread.spare_places)
    if report.status == Status.INTACT and not holding.kept and spread.is_crowded(holding.open_to):
        crowded = (
            "its shards are crowded: spread over all these places, more of those could be lost"
        )
        return replace(report, status=Status.REPAIRABLE, notes=(*report.notes, crowded))
    return report


def _unreached(shard_set: ShardSet) -> list[StorageError]:
    files = list(shard_set.holders)
    if not shard_set.whole:
        files += shard_set.unread
    return [
        StorageError(printable(f"cannot read {each.source.label}: {each.error}"))
        for each in files
        if each.unreached
    ]


def _lock(places: Collection[Place], needed: bool) -> AbstractContextManager[None]:
    """A tree is locked as a whole, for the whole run, so its sets need no lock of their own."""
    return locked(places) if needed else nullcontext()


class _SetRepair:
    """The repair of one set: first its damaged and missing shards, then their spread."""

    def __init__(
        self, holding: Holding, shard_set: ShardSet, how: Repairing, log: RemovalLog
    ) -> None:
        self._holding, self._set, self._how, self._log = holding, shard_set, how, log
        self._as_found = shard_set
        self._site, self._copies = holding.site, copies_of(shard_set)
        self._dry_run = holding.site.is_rehearsed
        self._kept = holding.kept and State.KEPT in self._states()
        self._drafts: list[tuple[int, CheckedDraft]] = []
        self._written: list[str] = []
        self._pretended: list[tuple[int, Spot]] = []
        self._leaving: list[Spot] = []
        self._notes: list[str] = []
        self._errors: list[StorageError] = []
        self._spread = self._spread_now()

    def run(self) -> SetFinding:
        untidy = _is_untidy(self._holding, self._set)
        verified = self._write(None)
        report = _assess(self._holding, self._set, verified, probed=not self._dry_run)
        if report.status == Status.LOST:
            return SetFinding(report)
        self._errors += _unreached(self._set)
        open_to = self._holding.open_to
        in_streams = self._set.shards - {shard for shard, _ in self._copies}
        if in_streams and report.status == Status.REPAIRABLE:
            self._write({shard: self._spread.add(shard, open_to) for shard in sorted(in_streams)})
        spread = self._spread_now()
        if not self._errors and (self._how.even or spread.is_crowded(open_to)):
            self._move(spread.moves(open_to))

        if self._written and not self._dry_run:
            status = Status.REPAIRABLE if self._errors else Status.REPAIRED
            report = replace(report, status=status, spare_places=self._spread_now().spare_places)
            self._notes += self._crowding()
        report = replace(report, written=tuple(self._written), notes=(*report.notes, *self._notes))
        untidy = untidy or State.PENDING in self._states()
        if self._leaving or (untidy and not self._tidying_costs_margin()):
            return SetFinding(report, self._errors, self._tidying())
        return SetFinding(report, self._errors)

    def _states(self) -> set[State]:
        return {names.state_of(spot.name) for _, spot in self._copies}

    def _spread_now(self) -> Spread:
        copies = [*self._copies, *self._pretended]
        return Spread(self._set.layout.code, self._site, copies, probed=not self._dry_run)

    def _tidying_costs_margin(self) -> bool:
        """A move that was stopped half way may have crowded its pending copies into few places."""
        pending = [copy for copy in self._copies if names.state_of(copy[1].name) is State.PENDING]
        moving = {shard for shard, _ in pending}
        staying = [*pending, *(copy for copy in self._copies if copy[0] not in moving)]
        staying += self._pretended
        after = Spread(self._set.layout.code, self._site, staying, probed=not self._dry_run)
        return after.spare_places < self._spread_now().spare_places

    def _tidying(self) -> Tidying:
        own = [spot for _, spot in self._copies]
        ours = set(map(identify, spots_of(self._as_found)))
        decided = {}
        for other in survey(
            (s for s in self._holding.site.spots if identify(s) not in ours), {}
        ).sets:
            with closing(other):
                fate = fates.of_rival(other, self._as_found, self._holding, self._how.lineage)
            decided[other.set_id] = fate
        site = replace(self._site.after((), own), others=())
        path = self._holding.files[0].path
        return Tidying(
            path, site, self._set.set_id, decided, not self._holding.in_tree, self._leaving
        )

    def _move(self, moves: dict[int, Place]) -> None:
        """A new copy under a pending name takes over from the others when the set is tidied."""
        if not moves or self._kept:
            return
        if self._dry_run:
            self._leaving = [spot for shard, spot in self._copies if shard in moves]
        elif self._written:
            fresh = survey([spot for _, spot in self._copies], {}).sets
            self._set = next((s for s in fresh if s.set_id == self._set.set_id), self._set)
        if self._write(moves).report.status == Status.LOST:
            raise StorageError("its shards could not be read a second time, to spread them")

    def _write(self, homes: dict[int, Place] | None) -> Verification:
        """Write these shards in these places; or verify, and write whatever turns out wrong."""
        self._drafts = []
        with ExitStack() as stack:
            verified = verify_set(
                self._set,
                threads=self._how.threads,
                progress=self._how.progress,
                sink_for=partial(self._sink, stack, homes or {}),
                only=homes,
            )
            if verified.report.status == Status.LOST:
                self._written, self._errors = [], []
            else:
                self._publish_all()
        return verified

    def _publish_all(self) -> None:
        places = [draft.place for _, draft in self._drafts]
        together([partial(self._finish, draft) for _, draft in self._drafts], places)
        drafts = [(shard, draft) for shard, draft in self._drafts if draft.is_read_back]
        self._set.close()
        # Missing shards first: they overwrite nothing, and can only add to what is there.
        missing = [(shard, draft) for shard, draft in drafts if draft.replaces is None]
        damaged = [(shard, draft) for shard, draft in drafts if draft.replaces is not None]
        with _lock(places, not self._holding.in_tree):
            for some in (missing, damaged):
                together([partial(self._publish, *pair) for pair in some], places)
                sync_all(draft.place for _, draft in some)
        for shard, draft in drafts:
            spot = (draft.replaces or Spot(draft.place, draft.name))._replace(size=draft.size)
            self._written.append(spot.label)
            self._copies = [copy for copy in self._copies if identify(copy[1]) != identify(spot)]
            self._copies.append((shard, spot))
            if names.parse(spot.name):
                self._site = self._site.after((), [spot])

    def _sink(
        self, stack: ExitStack, homes: dict[int, Place], shard: int, flawed: Survey | None
    ) -> Writable | None:
        """Where the right bytes of a shard go, if anywhere."""
        label = flawed.source.label if flawed else None
        old = next((spot for _, spot in self._copies if spot.label == label), None)
        if flawed is not None and old is None:
            return None
        target = old or self._new_spot(shard, homes.get(shard))
        if target is None:
            return None
        if cause := self._site.errors.get(target.place):
            message = f"cannot put shard {shard} in {target.place.label}: {reason(cause)}"
            if isinstance(cause, FileNotFoundError):
                message = message.rstrip(".") + ". Mount or create it first"
            self._errors.append(StorageError(printable(message)))
            return None
        if self._dry_run:
            self._foresee(shard, target)
            return None
        return self._open_draft(stack, shard, target, old)

    def _foresee(self, shard: int, target: Spot) -> None:
        self._written.append(target.label)
        if shard not in self._set.shards:
            self._pretended.append((shard, target))
        if identify(target) in (identify(spot) for _, spot in self._copies):
            rules.remove([target], Foreseen(Reason.WORSE_COPY), self._log)
            return
        self._copies.append((shard, target))
        if identify(target) in map(identify, self._site.spots):
            with closing(open_source(target)) as source:
                there = Survey(source, {})
            if there.claim is None and is_only_damage(there, [self._shard_size(shard)]):
                rules.remove([target], Foreseen(Reason.WORSE_COPY), self._log)

    def _open_draft(
        self, stack: ExitStack, shard: int, target: Spot, old: Spot | None
    ) -> CheckedDraft | None:
        place, name = target.place, target.name
        if old is not None:
            # A link is followed only to a file that has proved to be this very shard.
            place, name = place.follow(name)
        taken = identify(target) in map(identify, self._site.spots)
        direct = place.atomic and old is None and not taken
        draft = CheckedDraft(place, name, self._site.stem, access_like(self._set), direct=direct)
        draft.replaces, draft.contested = old, taken or old is not None or not place.remote
        try:
            place.require_writable()
            self._drafts.append((shard, stack.enter_context(draft)))
        except MojetteError as error:
            self._errors.append(error if isinstance(error, StorageError) else StorageError(error))
            return None
        draft.expect(self._shard_size(shard))
        return draft

    def _shard_size(self, shard: int) -> int:
        last = self._set.furthest
        return self._set.layout.shard_size(last.number, last.stripe, shard)

    def _new_spot(self, shard: int, home: Place | None) -> Spot | None:
        site, set_id = self._site, self._set.set_id
        name = names.shard(site.stem, shard)
        if self._kept:
            name = site.marked(shard, State.KEPT, set_id)
        ours = {identify(spot) for _, spot in self._copies}
        wrecks = [s.place for s in site.spots if s.name == name and identify(s) not in ours]
        silent = {each.source.label for each in self._set.unread}
        if home is None and any(place.label_of(name) in silent for place in wrecks):
            return None
        preferred = wrecks[0] if len(wrecks) == 1 else None
        place = home or self._spread.add(shard, self._holding.open_to, preferred)
        if home and shard in {number for number, _ in self._copies} and not self._kept:
            name = site.marked(shard, State.PENDING)
        elif (place.key, name) in ours:
            name = site.marked(shard, State.ASIDE, set_id)
        return Spot(place, name)

    def _finish(self, draft: CheckedDraft) -> None:
        try:
            if draft.error is not None:
                raise draft.error
            give_to_owner_of(self._as_found, draft)
            draft.finish()
            draft.read_back()
        except StorageError as error:
            self._errors.append(error)

    def _publish(self, shard: int, draft: CheckedDraft) -> None:
        with explained("replace", draft.label):
            occupied = draft.contested and self._make_way(shard, draft)
        if occupied:
            draft.publish_over(WorseCopy(draft), self._log)
        else:
            draft.publish_as_listed()
        if draft.temporary != draft.name:
            rules.require_stored([draft.spot])

    def _make_way(self, shard: int, draft: CheckedDraft) -> bool:
        """Keep what bears the draft's name if it could be worth anything. True if it stays put."""
        spot, ours = Spot(draft.place, draft.name), self._set.set_id
        try:
            with closing(open_source(spot)) as source:
                there = Survey(source, {})
        except FileNotFoundError:
            return False
        claim = there.claim
        if claim is not None and (claim.set_id, claim.shard) != (ours, shard):
            state = State.PENDING if claim.set_id in self._as_found.supersedes else State.ASIDE
            draft.name, draft.replaces = self._site.marked(shard, state, ours), None
            if state is State.ASIDE:
                note = f"{spot.label} is another shard, so shard {shard} is now {draft.name}"
                self._notes.append(printable(note))
            return False
        if there.unreached:
            raise StorageError(printable(f"cannot read {spot.label}: {there.error}"))
        if is_only_damage(there, [draft.size]):
            return True
        self._notes += set_aside(self._site, spot, there)
        return False

    def _crowding(self) -> list[str]:
        """Warn when missing shards had to join others, as happens when a place was left out."""
        spare, notes = self._as_found.layout.code.spare, list[str]()
        if len(self._site.places) == 1:
            return notes
        spread = self._spread_now()
        for place in self._site.places:
            before = sum(spot.place.key == place.key for spot in spots_of(self._as_found))
            after = spread.held_in(place)
            if before <= spare < after:
                warning = f"now holds {after} shards, so losing it would lose the set"
                notes.append(printable(f"{place.label} {warning}"))
        return notes
