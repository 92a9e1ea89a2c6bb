"""Write a new set. This only adds: if its names are taken, it gets pending ones.

Readers find a set under pending names too. settle.py gives it the usual ones later.
"""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from typing import Any

from mojette_ecc.backends.base import Access, Spot, look_up, together
from mojette_ecc.codec.geometry import Code
from mojette_ecc.format.description import Description
from mojette_ecc.gate.drafts import Draft
from mojette_ecc.gate.rules import require_stored, sync_all
from mojette_ecc.reports.sets import Progress, SetInfo
from mojette_ecc.repository import names
from mojette_ecc.repository.listing import Site
from mojette_ecc.repository.placement import deal
from mojette_ecc.shards.encode import encode_to_sinks
from mojette_ecc.shards.select import State

_REMOTE_THREADS = 2
"""Two threads outrun any line, and bound the memory."""
_SHARD_OVERHEAD = 1.25
"""More than tags and padding add. An upload picks the size of its parts by it."""


@dataclass(frozen=True)
class Input:
    """What is to be encoded, and how."""

    stream: Any
    description: Description
    code: Code
    access: Access = Access(0o600)  # noqa: RUF009 (a tuple)
    stripe_size: int | None = None
    confirm: Callable[[], None] = lambda: None
    """Raises if what has just been read must not be stored."""


class Staged:
    """A new set, written but not yet named. A context manager, like the drafts that it holds."""

    def __init__(self, given: Input, site: Site, *, pending: bool) -> None:
        self._given, self._site, self._stack = given, site, ExitStack()
        self._pending = pending
        self._set_id = b""
        self.drafts: list[Draft] = []

    def __enter__(self) -> "Staged":
        with self._stack:
            for shard, place in enumerate(deal(self._given.code, self._site.places)):
                name, stem = self._name(shard, self._pending), self._site.stem
                draft = Draft(place, name, stem, self._given.access, direct=place.atomic)
                draft.label = place.label_of(self._name(shard, False))
                self.drafts.append(self._stack.enter_context(draft))
            self._stack = self._stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def write(self, threads: int | None, progress: Progress | None = None) -> SetInfo:
        given = self._given
        if given.description.size:
            for draft in self.drafts:
                draft.expect(int(given.description.size * _SHARD_OVERHEAD / given.code.needed))
        if threads is None and any(place.remote for place in self._site.places):
            threads = _REMOTE_THREADS
        info = encode_to_sinks(
            given.stream,
            self.drafts,
            given.code,
            given.description,
            stripe_size=given.stripe_size,
            threads=threads,
            progress=progress,
        )
        given.confirm()
        self._set_id = bytes.fromhex(info.set_id)
        together([draft.finish for draft in self.drafts], self._site.places)
        return info

    def turn_pending(self) -> None:
        """The usual names have been taken while the set was being written."""
        if self._pending:
            return
        self._pending = True
        for shard, draft in enumerate(self.drafts):
            if draft.name != draft.temporary:
                draft.name = self._name(shard, True)

    def publish(
        self, name: Callable[[Draft], None], *, sync: bool = True, confirm: bool = True
    ) -> list[Spot]:
        """Name all the shards, or none. `name` is one of the ways in which a draft can do it.

        Without `confirm`, the caller must see for itself that the places hold them.
        """
        if self._pending:
            self._name_after_the_set()
        try:
            together([partial(name, draft) for draft in self.drafts], self._site.places)
            if sync:
                sync_all(self._site.places)
            if confirm:
                require_stored([draft.spot for draft in self.drafts])
        except BaseException:
            for draft in self.drafts:
                draft.withdraw()
            raise
        if self._site.is_rehearsed:
            return [Spot(draft.place, draft.name) for draft in self.drafts]
        return [draft.spot for draft in self.drafts]

    def _name_after_the_set(self) -> None:
        """A server may cut its listing short, and then a reader must be able to ask for them."""
        wanted = {
            draft: Spot(draft.place, self._site.marked(shard, State.PENDING, self._set_id))
            for shard, draft in enumerate(self.drafts)
            if draft.place.remote and draft.name != draft.temporary
        }
        # A killed run may have stored this very set under those names.
        if not look_up(list(wanted.values())):
            for draft, spot in wanted.items():
                draft.name = spot.name

    def _name(self, shard: int, pending: bool) -> str:
        stem = self._site.stem
        return self._site.marked(shard, State.PENDING) if pending else names.shard(stem, shard)


def write_set(given: Input, site: Site, threads: int | None) -> tuple[SetInfo, Site]:
    """Write a set that replaces nothing yet. The caller syncs the folders."""
    with Staged(given, site, pending=bool(site.named)) as staged:
        info = staged.write(threads)
        return info, site.after((), staged.publish(Draft.publish_as_listed, sync=False))


def write_unconfirmed(given: Input, site: Site, threads: int | None) -> tuple[SetInfo, list[Spot]]:
    """The same for one of many sets, which one listing will confirm. Returns what it must show."""
    with Staged(given, site, pending=bool(site.named)) as staged:
        info = staged.write(threads)
        return info, staged.publish(Draft.publish_as_listed, sync=False, confirm=False)
