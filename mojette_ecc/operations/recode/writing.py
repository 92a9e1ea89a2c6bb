"""Make new shards from a set's old ones. This only adds, and names nothing before it reads back."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager
from functools import partial

from mojette_ecc.backends.base import Place, Spot, together
from mojette_ecc.codec.geometry import Code
from mojette_ecc.errors import RestoreError, StorageError
from mojette_ecc.format.description import Description
from mojette_ecc.format.planning import plan_layout
from mojette_ecc.gate.checked import CheckedDraft
from mojette_ecc.gate.rules import WorseCopy, identify, sync_all
from mojette_ecc.gate.sets import copies_of, is_whole
from mojette_ecc.operations.options import Work
from mojette_ecc.operations.recode.content import SetContent
from mojette_ecc.reports.removals import RemovalLog
from mojette_ecc.reports.status import Status
from mojette_ecc.repository import names
from mojette_ecc.repository.access import access_like, give_to_owner_of
from mojette_ecc.repository.listing import Site, survey
from mojette_ecc.repository.placement import deal
from mojette_ecc.shards import pipeline
from mojette_ecc.shards.decode import restorable_size
from mojette_ecc.shards.encode import encode_to_sinks
from mojette_ecc.shards.select import State, title
from mojette_ecc.shards.sets import ShardSet
from mojette_ecc.shards.verify import verify_set
from mojette_ecc.support.printing import printable

_MOST_THREADS = 2
"""One restores the next stripe while the other codes. More would only hold more memory."""
_UNKNOWN_ID = bytes(8)
"""Stands for the id of a set that a dry run has not written."""
_BESIDE_FROM_BYTES = 4 << 20
"""Shorter shards are read back in turn, as that takes less time than starting threads."""


class ShardWriter:
    """Writes to the places of a site, under pending or kept names. A dry run only gives sizes."""

    def __init__(
        self, old: ShardSet, site: Site, state: State, work: Work, log: RemovalLog
    ) -> None:
        self._old, self._site, self._state, self._work, self._log = old, site, state, work, log

    def copy(self, homes: Mapping[int, Place]) -> list[Spot]:
        """These shards, byte for byte as they were first written, even if they are damaged now."""
        old, sizes = self._old, shard_sizes(self._old)
        with self._drafts(homes, sizes) as drafts:
            if drafts:
                verified = verify_set(
                    old,
                    threads=self._work.threads,
                    progress=self._work.progress,
                    sink_for=lambda shard, _: drafts[shard],
                    only=homes,
                )
                if verified.report.status == Status.LOST:
                    raise lost(old)
            return self._publish(drafts, homes, sizes, old.set_id)

    def encode(self, code: Code, about: Description, stripe_size: int | None) -> list[Spot]:
        size = restorable_size(self._old)
        sizes = plan_layout(code, size, len(about.pack()), stripe_size).shard_sizes
        homes, set_id = dict(enumerate(deal(code, self._site.places))), _UNKNOWN_ID
        with self._drafts(homes, sizes) as drafts:
            if drafts:
                info = encode_to_sinks(
                    SetContent(self._old),
                    list(drafts.values()),
                    code,
                    about._replace(size=size),
                    stripe_size=stripe_size,
                    threads=min(self._work.threads or pipeline.cores(), _MOST_THREADS),
                    progress=self._work.progress,
                )
                set_id = bytes.fromhex(info.set_id)
            return self._publish(drafts, homes, sizes, set_id)

    @contextmanager
    def _drafts(
        self, homes: Mapping[int, Place], sizes: Sequence[int]
    ) -> Iterator[dict[int, CheckedDraft]]:
        drafts: dict[int, CheckedDraft] = {}
        with ExitStack() as stack:
            if not self._site.is_rehearsed:
                stem, access = self._site.stem, access_like(self._old)
                for shard, place in homes.items():
                    draft = CheckedDraft(place, names.shard(stem, shard), stem, access)
                    drafts[shard] = stack.enter_context(draft)
                    draft.expect(sizes[shard])
            yield drafts

    def _publish(
        self,
        drafts: Mapping[int, CheckedDraft],
        homes: Mapping[int, Place],
        sizes: Sequence[int],
        set_id: bytes,
    ) -> list[Spot]:
        spots = {
            shard: Spot(place, self._name(place, shard, set_id), sizes[shard])
            for shard, place in homes.items()
        }
        if drafts:
            self._old.close()
            self._read_back(list(drafts.values()), max(sizes))
            naming = [partial(self._give_name, shard, drafts[shard], spots) for shard in drafts]
            together(naming, self._site.places)
            sync_all(homes.values())
        return list(spots.values())

    def _read_back(self, drafts: list[CheckedDraft], size: int) -> None:
        def check(draft: CheckedDraft) -> None:
            if draft.error is not None:
                raise draft.error
            give_to_owner_of(self._old, draft)
            draft.finish()
            draft.read_back()

        if size < _BESIDE_FROM_BYTES:
            together([partial(check, draft) for draft in drafts], self._site.places)
        else:
            threads = min(self._work.threads or pipeline.cores(), _MOST_THREADS)
            pipeline.run(lambda turn, *_: check(drafts[turn]), len(drafts), threads)

    def _name(self, place: Place, shard: int, set_id: bytes) -> str:
        """A kept shard has only one name that readers accept. A pending one can have any."""
        name = self._site.marked(shard, self._state, set_id)
        if self._state is State.PENDING and self._is_taken(Spot(place, name)):
            return self._site.marked(shard, State.PENDING)
        return name

    def _give_name(self, shard: int, draft: CheckedDraft, spots: Mapping[int, Spot]) -> None:
        draft.name = spots[shard].name
        others = {identify(spot) for number, spot in copies_of(self._old) if number != shard}
        if not self._is_taken(spots[shard]):
            draft.publish_as_listed()
        elif identify(spots[shard]) not in others:
            draft.publish_over(WorseCopy(draft), self._log)
        else:
            raise StorageError(f"{printable(spots[shard].label)} holds another shard")

    def _is_taken(self, spot: Spot) -> bool:
        return identify(spot) in map(identify, self._site.spots)


def shard_sizes(shard_set: ShardSet) -> list[int]:
    last, layout = shard_set.furthest, shard_set.layout
    return [layout.shard_size(last.number, last.stripe, n) for n in range(layout.code.shards)]


def whole_set_in(spots: Sequence[Spot]) -> ShardSet:
    """Ask the places for these files by name. A place's word that it stored one is not enough."""
    sets = survey([spot._replace(size=None) for spot in spots], {}).sets
    if len(sets) != 1 or not is_whole(sets[0]):
        label = printable(spots[0].label)
        raise StorageError(f"the set of {label} does not read back, so the old shards stay")
    return sets[0]


def require_restorable(shard_set: ShardSet, threads: int | None) -> None:
    with closing(shard_set):
        if verify_set(shard_set, threads=threads, only=()).report.status == Status.LOST:
            raise lost(shard_set)


def lost(shard_set: ShardSet) -> RestoreError:
    return RestoreError(
        f"{title(shard_set)}: cannot restore: it is damaged beyond repair. "
        "mojette verify says where, and decode --salvage writes what can be saved."
    )
