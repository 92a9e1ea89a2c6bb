"""Sort sources into sets, and learn each set's name and size."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing
from itertools import islice
from typing import Any, Generic, NamedTuple, TypeVar

from mojette_ecc.format.description import Description, unpack, unseal
from mojette_ecc.format.layout import SEAL_BYTES, Layout
from mojette_ecc.format.record import MAX_SIZE, Record
from mojette_ecc.kernel.interface import PAYLOAD, SECTOR, TAG
from mojette_ecc.reports.sets import SetInfo
from mojette_ecc.shards.report import describe
from mojette_ecc.shards.scan import Survey, expect_probes
from mojette_ecc.shards.tiny import majority, recognise
from mojette_ecc.support.printing import printable
from mojette_ecc.support.sources import Source

_PROBED_AT_ONCE = 64
_T = TypeVar("_T")


class _Once(Generic[_T]):
    """A cached property. That of Python 3.11 has one lock for all sets, and a fork can copy it."""

    def __init__(self, compute: Callable[[Any], _T]) -> None:
        self._compute = compute

    def __get__(self, instance: Any, owner: type | None = None) -> _T:
        value = vars(instance)[self._compute.__name__] = self._compute(instance)
        return value


class Stray(NamedTuple):
    """Sectors that lie as if their block began at `base` in the holder."""

    holder: Survey
    shard: int
    base: int
    sectors: range


class ShardSet:
    """The shards of one encoded input that are at hand."""

    def __init__(self, set_id: bytes, layout: Layout) -> None:
        self.set_id, self.layout = set_id, layout
        self.members: list[tuple[int, Survey]] = []
        """Each copy of each shard, in the order in which to read them."""
        self.holders: list[Survey] = []
        """The members, and other sources in which sectors of this set were seen."""
        self.notes: list[str] = []
        self.title = ""
        """What to call it in messages, if not by its recorded name."""
        self.supersedes: set[bytes] = set()
        """The ids of other encodings of this name that were passed over for this one."""
        self.unreached: list[str] = []
        """Each place that might hold shards of it and could not be looked at, with the cause."""
        self.unread: Sequence[Survey] = ()
        """Sources that were out of reach before they could say which set they belong to."""
        self.alone = True
        """Whether no other set was found with it."""
        self.how_to_salvage = "--salvage"
        """For messages, in the terms of whoever is reading."""
        self.call_reserves: Callable[[], None] | None = None
        """If some sources have been left alone while nothing is wrong: makes members of them."""

    @property
    def shards(self) -> set[int]:
        return {shard for shard, _ in self.members}

    @property
    def enough(self) -> bool:
        return len(self.shards) >= self.layout.code.needed

    @property
    def whole(self) -> bool:
        return len(self.shards) == self.layout.code.shards

    @_Once
    def furthest(self) -> Record:
        """The record of the last stripe, or if that is lost everywhere, of the highest one seen."""
        record, sure = self._vote()
        return record if sure or not self.search() else self._vote()[0]

    @property
    def stripes(self) -> int:
        """The stripes of which anything is left."""
        return self.furthest.number + 1

    @property
    def reach(self) -> int:
        """Where the furthest stripe ends."""
        return self.furthest.start + self.furthest.stripe.length

    @property
    def plausible(self) -> bool:
        """A record can claim any size. This says whether the shards could hold so much."""
        return self.reach <= self._held

    @property
    def size(self) -> int | None:
        if self.furthest.last:
            return self.reach
        recorded = self.description.size
        return recorded if recorded is not None and self.reach < recorded <= MAX_SIZE else None

    @_Once
    def description(self) -> Description:
        return unpack(self.packed_description)

    @_Once
    def packed_description(self) -> bytes:
        """If no copy is left, a blank one: the data does not depend on it."""
        size = self.layout.description_size
        found = self._tail or self._sealed(0, [0] * self.layout.code.shards, size + SEAL_BYTES)
        if found is None:
            self.notes.append("the recorded name, time and mode are lost in every shard")
        return bytes(size) if found is None else found[:size]

    @property
    def digest(self) -> bytes | None:
        return self._tail and self._tail[self.layout.description_size :]

    def search(self) -> bool:
        """Search every holder from end to end. False if that had been done already."""
        fresh = [holder for holder in self.holders if holder.runs is None]
        for holder in fresh:
            holder.search()
        return bool(fresh)

    def out_of_reach(self) -> list[str]:
        """What could have helped and was not reached, each with the cause."""
        last, shards = self.furthest, range(self.layout.code.shards)
        sizes = {self.layout.shard_size(last.number, last.stripe, shard) for shard in shards}
        unread = [s for s in self.unread if self.alone or not last.last or s.source.size in sizes]
        failed = [each for each in (*self.holders, *unread) if each.unreached]
        return [*self.unreached, *(f"{each.source.label}: {each.error}" for each in failed)]

    @property
    def stranded(self) -> bool:
        """Whether too few shards answer for reading to be worth it, while more might later."""
        answering = {shard for shard, member in self.members if not member.gone}
        lenders = len(self.holders) - len(self.members)
        return len(answering) + lenders < self.layout.code.needed and bool(self.out_of_reach())

    def cheapest(self) -> list[tuple[int, Survey]]:
        """The copies that are read while nothing is wrong."""
        chosen: dict[int, Survey] = {}
        for shard, member in self.members:
            if not member.gone and len(chosen) < self.layout.code.needed:
                chosen.setdefault(shard, member)
        return list(chosen.items())

    def seen(self) -> list[int]:
        """The stripes of which a search finds any tag."""
        self.search()
        runs = (key for holder in self.holders for key in holder.runs or ())
        return sorted({self.furthest.number, *(n for each, n, _ in runs if each == self.set_id)})

    def supersede(self, rivals: Sequence["ShardSet"]) -> None:
        self.supersedes.update(rival.set_id for rival in rivals)
        if labels := [member.source.label for rival in rivals for _, member in rival.members]:
            self.notes.append(
                f"passed over, from another encoding of this name: {printable(', '.join(labels))}"
            )

    def strays(self, stripe: int) -> list[Stray]:
        """The runs of a stripe's sectors that searches have found out of place."""
        return [
            Stray(holder, shard, base, sectors)
            for holder in self.holders
            if holder.runs is not None
            for shard in range(self.layout.code.shards)
            for base, sectors in holder.runs.get((self.set_id, stripe, shard), {}).items()
            if base != self.layout.offset(stripe, shard) or (shard, holder) not in self.members
        ]

    def info(self) -> SetInfo:
        labels: dict[int, tuple[str, ...]] = {}
        for shard, member in sorted(self.members, key=lambda member: member[0]):
            labels[shard] = (*labels.get(shard, ()), member.source.label)
        last = self.furthest.stripe if self.furthest.last else None
        description = self.description._replace(size=self.size)
        return describe(
            self.set_id, self.layout, description, self.digest, self.stripes, last, labels
        )

    def close(self) -> None:
        for holder in self.holders:
            holder.source.close()

    @property
    def _held(self) -> int:
        return sum([holder.source.size for holder in self.holders])

    def _vote(self) -> tuple[Record, bool]:
        """The furthest record that other tags or the shards' sizes bear out, and if it is sure."""
        seen = [each for holder in self.holders for each in holder.highest[self.set_id].values()]
        seen = [each for each in seen if each[0].layout == self.layout] or seen[:1]
        records = {record.head: record for record, _ in seen}
        tags = Counter[bytes]()
        for record, count in seen:
            tags[record.head] += count

        def weight(record: Record) -> tuple[bool, bool, int, int, int]:
            count, fitting = tags[record.head], 0
            credible = count > 1 or record.start <= self._held
            if record.last:
                fitting = sum(
                    member.source.size
                    == self.layout.shard_size(record.number, record.stripe, shard)
                    for shard, member in self.members
                )
                credible &= not any(
                    other.number >= record.number and tags[head] > count
                    for head, other in records.items()
                )
            return credible or fitting > 0, record.last, fitting, count * record.last, record.number

        ranked = sorted(((weight(record), head) for head, record in records.items()), reverse=True)
        (credible, last, fitting, count, _), head = ranked[0]
        tied = len(ranked) > 1 and ranked[1][0][:4] == ranked[0][0][:4]
        return records[head], credible and last and fitting + count > 1 and not tied

    @_Once
    def _tail(self) -> bytes | None:
        record = self.furthest
        if not record.last:
            return None
        starts = [record.stripe.tail_at(shard) for shard in range(self.layout.code.shards)]
        return self._sealed(record.number, starts, record.stripe.tail_size)

    def _sealed(self, stripe: int, starts: Sequence[int], size: int) -> bytes | None:
        """The first copy whose seal holds, or else the copies' majority, byte by byte."""
        copies = []
        for copy in self._copies(stripe, starts, size):
            if (content := unseal(self.set_id, copy)) is not None:
                return content
            copies.append(copy)
        return unseal(self.set_id, majority(copy for copy in copies if len(copy) == size))

    def _copies(self, stripe: int, starts: Sequence[int], size: int) -> Iterator[bytes]:
        for shard, member in self.members:
            yield _payload(member, self.layout.offset(stripe, shard), starts[shard], size)
        # Most damage leaves the sectors where they were, so search only where some have moved.
        for shard, member in self.members:
            if self.furthest.last:
                expected = self.layout.shard_size(self.furthest.number, self.furthest.stripe, shard)
                if member.source.size != expected:
                    member.search()
        for holder, shard, base, sectors in self.strays(stripe):
            if starts[shard] // PAYLOAD in sectors:
                yield _payload(holder, base, starts[shard], size)


def _payload(member: Survey, base: int, start: int, size: int) -> bytes:
    """Bytes from the joined payloads of the block at `base`. They cross at most one tag."""
    offset = base + start // PAYLOAD * SECTOR + TAG + start % PAYLOAD
    before = PAYLOAD - start % PAYLOAD
    raw = bytes(member.read(offset, size + TAG)) if offset >= 0 else b""
    return (raw[:before] + raw[before + TAG :])[:size]


def find_sets(sources: Iterable[Source]) -> tuple[list[ShardSet], list[Survey]]:
    """The sets that the sources belong to, and the sources that belong to none."""
    records: dict[bytes, Record | None] = {}
    surveys, waiting = [], iter(sources)
    while batch := list(islice(waiting, _PROBED_AT_ONCE)):
        for source in batch:
            expect_probes(source)
        for source in batch:
            with closing(source):
                surveys.append(Survey(source, records))
    if unclaimed := [survey for survey in surveys if survey.claim is None]:
        by_set = (seen for each in surveys for seen in each.highest.values())
        recognise(unclaimed, {h: r for seen in by_set for h, (r, _) in seen.items()}.values())

    members: list[Survey] = []
    guests: list[Survey] = []
    strangers: list[Survey] = []
    for survey in surveys:
        if survey.claim is None:
            strangers.append(survey)
        else:
            # An archive with shards inside may lend its sectors, but must never be "repaired".
            (members if survey.in_place or survey.source.named_as_shard else guests).append(survey)

    sets: dict[tuple[bytes, Layout], ShardSet] = {}
    for survey in [*members, *_unhoused(guests, members)] if members else guests:
        assert survey.claim is not None
        set_id, layout, shard = survey.claim
        if (found := sets.get((set_id, layout))) is None:
            found = sets[set_id, layout] = ShardSet(set_id, layout)
        found.members.append((shard, survey))
        found.holders.append(survey)
    for survey in (*guests, *(each for each in members if len(each.claims) > 1)):
        for key in {claim[:2] for claim in survey.claims} & sets.keys():
            if survey not in sets[key].holders:
                sets[key].holders.append(survey)
    unread = [survey for survey in strangers if survey.unreached]
    for found in sets.values():
        found.members.sort(key=lambda member: (member[1].source.cost, member[0]))
        found.unread, found.alone = unread, len(sets) == 1
    return list(sets.values()), strangers


def _unhoused(guests: list[Survey], members: list[Survey]) -> Iterator[Survey]:
    """Guests that each hold one shard, and together a set of which there is no other trace."""
    housed = {member.claim[:2] for member in members if member.claim} if guests else set()
    groups: dict[tuple[bytes, Layout], list[Survey]] = {}
    for guest in guests:
        if guest.claim and len(guest.claims) == 1 and guest.claim[:2] not in housed:
            groups.setdefault(guest.claim[:2], []).append(guest)
    for (_, layout), group in groups.items():
        if len({guest.claim for guest in group}) >= layout.code.needed:
            yield from group
