"""Check one set, and rebuild its damaged and missing shards where they belong."""

from collections.abc import Collection
from contextlib import ExitStack, closing, nullcontext, suppress
from dataclasses import dataclass, replace
from functools import partial

from mojette_ecc.backends.base import Access, Place, Spot, explained, together
from mojette_ecc.errors import MojetteError, StorageError
from mojette_ecc.gate.drafts import locked, sweep, sync_all
from mojette_ecc.reports.sets import Progress, Report
from mojette_ecc.repository import names
from mojette_ecc.repository.base import Holding
from mojette_ecc.repository.checked import CheckedDraft
from mojette_ecc.repository.commit import is_only_damage, set_aside, settle
from mojette_ecc.repository.listing import copies_of, identify, open_source, spots_of, survey
from mojette_ecc.repository.placement import Spread
from mojette_ecc.shards.scan import Survey
from mojette_ecc.shards.select import State
from mojette_ecc.shards.sets import ShardSet
from mojette_ecc.shards.verify import Verdict, verify_set
from mojette_ecc.support.printing import printable
from mojette_ecc.support.sources import Writable, reason

Finding = tuple[Report, list[StorageError]]


@dataclass(frozen=True)
class Mending:
    threads: int | None = None
    progress: Progress | None = None
    dry_run: bool = False
    even: bool = False
    """Spread the shards evenly even where that lets no more places be lost."""


def check(holding: Holding, shard_set: ShardSet, how: Mending) -> Finding:
    verdict = verify_set(shard_set, threads=how.threads, progress=how.progress)
    return _assess(holding, shard_set, verdict, probed=False), _unreached(shard_set)


def repair_set(holding: Holding, shard_set: ShardSet, how: Mending) -> Finding:
    """A shard whose place is out of reach stays missing, with an error. The rest are mended."""
    if not how.dry_run:
        sweep(holding.site.spots)
    return _Repair(holding, shard_set, how).run()


def _assess(holding: Holding, shard_set: ShardSet, verdict: Verdict, *, probed: bool) -> Report:
    """Add how many places can be lost. A set that could be spread better is not intact."""
    report, code = verdict.report, shard_set.layout.code
    if report.status == "lost":
        return report
    flawed = {member.source.label for _, member in (*verdict.flawed, *verdict.unreached)}
    sound = [copy for copy in copies_of(shard_set) if copy[1].label not in flawed]
    spread = Spread(code, holding.site, sound, probed=probed)
    report = replace(report, spare_places=spread.spare_places)
    if report.status == "intact" and not holding.kept and spread.is_crowded(holding.open_to):
        crowded = (
            "its shards are crowded: spread over all these places, more of those could be lost"
        )
        return replace(report, status="repairable", notes=(*report.notes, crowded))
    return report


def _unreached(shard_set: ShardSet) -> list[StorageError]:
    files = (*shard_set.holders, *(() if shard_set.whole else shard_set.unread))
    return [
        StorageError(printable(f"cannot read {each.source.label}: {each.error}"))
        for each in files
        if each.unreached
    ]


class _Repair:
    def __init__(self, holding: Holding, shard_set: ShardSet, how: Mending) -> None:
        self._holding, self._set, self._how = holding, shard_set, how
        self._site, self._copies = holding.site, copies_of(shard_set)
        self._spread = self._spread_now()
        states = {names.state_of(spot.name) for _, spot in self._copies}
        self._kept = holding.kept and State.KEPT in states
        self._untidy = bool(shard_set.supersedes or states - {State.USUAL}) and not self._kept
        # Our own pending names must not pass for those of an encode that was cut short.
        self._as_found = shard_set
        self._drafts: list[tuple[int, CheckedDraft]] = []
        self._written: list[str] = []
        self._notes: list[str] = []
        self._errors: list[StorageError] = []

    def run(self) -> Finding:
        verdict = self._write(None)
        report = _assess(self._holding, self._set, verdict, probed=not self._how.dry_run)
        if report.status == "lost":
            return report, []
        self._errors += _unreached(self._set)
        in_streams = self._set.shards - {shard for shard, _ in self._copies}
        if in_streams and report.status == "repairable":
            open_to = self._holding.open_to
            self._write({shard: self._spread.add(shard, open_to) for shard in sorted(in_streams)})
        self._tidy()
        spread = self._spread_now()
        if not self._errors and (self._how.even or spread.is_crowded(self._holding.open_to)):
            if moves := spread.moves(self._holding.open_to):
                self._move(moves)
            spread = self._spread_now()
        status = report.status
        if self._written and not self._how.dry_run:
            status = "repairable" if self._errors else "repaired"
            report = replace(report, spare_places=spread.spare_places)
            self._notes += self._crowding(spread)
        notes = (*report.notes, *self._notes)
        return replace(
            report, status=status, written=tuple(self._written), notes=notes
        ), self._errors

    def _spread_now(self) -> Spread:
        return Spread(self._set.layout.code, self._site, self._copies, probed=not self._how.dry_run)

    def _write(self, homes: dict[int, Place] | None) -> Verdict:
        """Write these shards in these places; or verify, and write whatever turns out wrong."""
        self._drafts, how = [], self._how
        with ExitStack() as stack:
            verdict = verify_set(
                self._set,
                threads=how.threads,
                progress=how.progress,
                sink_for=partial(self._sink, stack, homes or {}),
                only=homes,
            )
            if verdict.report.status == "lost":
                self._written, self._errors = [], []
                return verdict
            places = [draft.place for _, draft in self._drafts]
            sound = together([partial(self._finish, draft) for _, draft in self._drafts], places)
            drafts = [pair for pair, fine in zip(self._drafts, sound, strict=True) if fine]
            self._set.close()
            with self._lock(places):
                # Missing shards first: they overwrite nothing, and can only add to what is there.
                for missing in (True, False):
                    some = [pair for pair in drafts if (pair[1].replaces is None) == missing]
                    together([partial(self._publish, *pair) for pair in some], places)
                    sync_all(draft.place for _, draft in some)
            for shard, draft in drafts:
                spot = draft.replaces or Spot(draft.place, draft.name, draft.size)
                self._written.append(spot.place.label_of(spot.name))
                spot = spot._replace(size=draft.size)
                self._copies = [c for c in self._copies if identify(c[1]) != identify(spot)]
                self._copies.append((shard, spot))
                self._site = self._site.after((), [spot] if names.parse(spot.name) else ())
        return verdict

    def _sink(
        self, stack: ExitStack, homes: dict[int, Place], shard: int, flawed: Survey | None
    ) -> Writable | None:
        label = flawed.source.label if flawed else None
        old = next((spot for _, spot in self._copies if spot.label == label), None)
        if flawed is not None and old is None:
            return None
        target = old or self._new_spot(shard, homes.get(shard))
        if target is None:
            return None
        if cause := self._site.errors.get(target.place):
            advice = ". Mount or create it first" * isinstance(cause, FileNotFoundError)
            message = f"cannot put shard {shard} in {target.place.label}: {reason(cause)}{advice}"
            self._errors.append(StorageError(printable(message)))
            return None
        if self._how.dry_run:
            self._written.append(target.label)
            self._copies += [] if old else [(shard, target)]
            return None
        # A link is followed only to a file that has proved to be this very shard.
        place, name = target.place.follow(target.name) if old else target[:2]
        taken = identify(target) in map(identify, self._site.spots)
        direct = place.atomic and not old and not taken
        draft = CheckedDraft(place, name, self._site.stem, self._access(), direct=direct)
        draft.replaces, draft.contested = old, taken or not place.remote
        try:
            place.require_writable()
            self._drafts.append((shard, stack.enter_context(draft)))
        except MojetteError as error:
            self._errors.append(StorageError(str(error)))
            return None
        last = self._set.furthest
        draft.expect(self._set.layout.shard_size(last.number, last.stripe, shard))
        return draft

    def _new_spot(self, shard: int, home: Place | None) -> Spot | None:
        site, set_id = self._site, self._set.set_id
        name = names.shard(site.stem, shard)
        if self._kept:
            name = names.marked(site.stem, shard, State.KEPT, set_id)
        ours = {identify(spot) for _, spot in self._copies}
        wrecks = [s.place for s in site.spots if s.name == name and identify(s) not in ours]
        silent = {each.source.label for each in self._set.unread}
        if home is None and any(place.label_of(name) in silent for place in wrecks):
            return None
        preferred = wrecks[0] if len(wrecks) == 1 else None
        place = home or self._spread.add(shard, self._holding.open_to, preferred)
        if home and shard in {number for number, _ in self._copies} and not self._kept:
            name = names.marked(site.stem, shard, State.PENDING)
        elif (place.key, name) in ours:
            name = names.marked(site.stem, shard, State.ASIDE, set_id)
        return Spot(place, name)

    def _finish(self, draft: CheckedDraft) -> bool:
        try:
            if draft.error is not None:
                raise draft.error
            draft.finish()
            draft.read_back()
        except StorageError as error:
            self._errors.append(error)
            return False
        return True

    def _publish(self, shard: int, draft: CheckedDraft) -> None:
        with explained("replace", draft.label), suppress(FileNotFoundError):
            if draft.contested:
                self._make_way(shard, draft)
        draft.publish(replace=True)

    def _make_way(self, shard: int, draft: CheckedDraft) -> None:
        """Look at what bears the draft's name now, and keep it if it could be worth anything."""
        spot, ours = Spot(draft.place, draft.name), self._set.set_id
        with closing(open_source(spot)) as source:
            there = Survey(source, {})
        claim = there.claim
        if claim is not None and (claim.set_id, claim.shard) != (ours, shard):
            state = State.PENDING if claim.set_id in self._set.supersedes else State.ASIDE
            draft.name, draft.replaces = names.marked(self._site.stem, shard, state, ours), None
            if state is State.ASIDE:
                note = f"{spot.label} is another shard, so shard {shard} is now {draft.name}"
                self._notes.append(printable(note))
        elif there.unreached:
            raise StorageError(printable(f"cannot read {spot.label}: {there.error}"))
        elif not is_only_damage(there, [draft.size]):
            self._notes.append(set_aside(self._site, spot, there))

    def _tidy(self) -> None:
        """Give the set its usual names, and clear away the versions that it was chosen over."""
        pending = any(names.state_of(spot.name) is State.PENDING for _, spot in self._copies)
        if self._how.dry_run or not (self._untidy or pending):
            return
        self._untidy = False
        spots = {
            identify(spot): spot for spot in (*self._site.spots, *(c[1] for c in self._copies))
        }
        site = replace(self._site, spots=list(spots.values()))
        with self._lock(site.places):
            fate = partial(self._holding.fate, current=self._as_found)
            settled = settle(site, self._set.set_id, fate)
        self._site = settled.site
        self._notes += settled.notes
        for each in survey(settled.site.spots, {}).sets if settled.done else ():
            if each.set_id == self._set.set_id:
                self._set, self._copies = each, copies_of(each)
                final = {shard: spot.label for shard, spot in self._copies}
                drafts = {draft.place.label_of(draft.name): shard for shard, draft in self._drafts}
                now = set(final.values()) | {spot.label for _, spot in self._copies}
                self._written = [
                    w if w in now else final.get(drafts.get(w, -1), w) for w in self._written
                ]

    def _move(self, moves: dict[int, Place]) -> None:
        """A new copy under a pending name takes over from the others when the set is settled."""
        if self._kept or (self._how.dry_run and self._written):
            return
        if self._written:
            fresh = survey([spot for _, spot in self._copies], {}).sets
            self._set = next((s for s in fresh if s.set_id == self._set.set_id), self._set)
        if self._write(moves).report.status == "lost":
            raise StorageError("its shards could not be read a second time, to spread them")
        self._tidy()

    def _crowding(self, spread: Spread) -> list[str]:
        """Warn when missing shards had to join others, as happens when a place was left out."""
        spare, before = self._as_found.layout.code.spare, spots_of(self._as_found)
        counts = {
            place: [sum(spot.place.key == place.key for spot in spots) for spots in (before, now)]
            for now in [[spot for _, spot in self._copies]]
            for place in self._site.places
        }
        return [
            printable(f"{place.label} now holds {after} shards, so losing it would lose the set")
            for place, (earlier, after) in counts.items()
            if len(counts) > 1 and earlier <= spare < after
        ]

    def _lock(self, places: Collection[Place]) -> ExitStack | nullcontext[None]:
        """A tree is locked as a whole, for the whole run."""
        if self._holding.in_tree:
            return nullcontext()
        stack = ExitStack()
        stack.enter_context(locked(places))
        return stack

    def _access(self) -> Access:
        """As readable as the other shards, and never more than the source."""
        mode = self._set.description.mode
        limit = 0o666 if mode is None else mode & 0o666 | 0o400
        for place, name, _ in spots_of(self._set):
            try:
                access = place.access(name)
            except OSError:
                continue
            if access is not None:
                return Access(access.mode & limit, -1 if access.group is None else access.group)
        return Access(limit & 0o600)
