"""Go through a source and the last manifest, and tell what needs work from what does not."""

from collections.abc import Iterator, Sequence
from contextlib import closing, suppress
from dataclasses import replace
from functools import cached_property, partial

from mojette_ecc.codec.geometry import Code
from mojette_ecc.errors import MojetteError
from mojette_ecc.operations.encode.departures import Departures
from mojette_ecc.operations.encode.update import Job, Update, heal, is_small, is_sound
from mojette_ecc.operations.encode.walk import Walk, lies_below
from mojette_ecc.operations.options import Work
from mojette_ecc.reports.summary import Outcomes
from mojette_ecc.repository import names
from mojette_ecc.repository.base import Entry, Holding
from mojette_ecc.repository.listing import Site
from mojette_ecc.repository.tree.tree import Tree
from mojette_ecc.shards.verify import verify_set

_TINY_BYTES = 64 << 10

_Ranges = Sequence[tuple[int, int | None]]


class Triage:
    def __init__(self, old: Tree, job: Job, departures: Departures, outcomes: Outcomes) -> None:
        self._old, self._job, self._how = old, job, job.how
        self._departures, self._outcomes = departures, outcomes
        self.unsound: dict[str, _Ranges] = {}
        """The packs that cannot be mended, each with the bytes of it that are lost."""
        self.tiny_files, old.growing = 0, True

    def heal_packs(self, work: Work) -> None:
        """The files of a pack that its own shards cannot mend are read from the source again."""
        check = self._how.check
        for stem, pack in self._old.manifest.packs.items():
            holding = self._old.pack(stem, [Entry((), "", "file")])
            if not (self._job.wary or check) and _looks_whole(
                holding.site, self._how.code, pack.stored
            ):
                continue
            status = "lost"
            with suppress(MojetteError), closing(holding.open()) as each:
                if not check and is_sound(holding.site, each):
                    continue
                status = heal(holding, each, work) if each.enough else status
            if status == "lost":
                self.unsound[stem] = _lost_ranges(holding)
            elif status == "repaired":
                self._outcomes.notes.append(f"mended pack {stem}")

    def updates(self, *, same_code: bool) -> Iterator[Update]:
        """Each entry of the new manifest to be. Those that a listing can settle are done."""
        old, packed = self._old, self._job.packing is not None
        walker, nowhere = old.walker(), replace(old.top.site(""), spots=(), others=())
        parts, folder = None, old.top
        for now, then in self._pairs():
            if now.folder != parts:
                parts, folder = now.folder, walker.at(now.folder)
            if now.kind != "file":
                if now.kind == "folder" and now.name and not packed:
                    mode = partial(int, now.mode or 0)
                    folder.make_child(names.folder_for(now.name), mode, old.stands_in)
                yield Update(nowhere, now, then, done=True)
                continue
            joins = packed and is_small(now) and now is not then
            self.tiny_files += now.size < _TINY_BYTES
            site = nowhere if joins and not folder.groups else folder.site(names.stem_for(now.name))
            if then is not None and self._is_settled(now, then, site, same_code and not joins):
                self._outcomes.counts["unchanged"] += now is not then
                if now is not then and (then.removed or then.mode != now.mode):
                    then = then._replace(mode=now.mode, removed=False, doubt=False)
                yield Update(nowhere, then, then, done=True)
                continue
            # A file that was to join a pack keeps its own set if it turns out to have rotted.
            if not joins or site.named:
                walker.make(now.folder, lambda _: None)
            doubt = self._departures.all_in_doubt or lies_below(now, self._departures.unmounted)
            lost = self.unsound.get(then.pack) if then else None
            readable = then is not None and not any(
                start < then.offset + then.size and (end is None or then.offset < end)
                for start, end in lost or ()
            )
            yield Update(site, now, then, False, joins, doubt, lost is None, readable)

    def may_have_moved(self, then: Entry) -> bool:
        """Whether its size and time now show under another path, which the run may yet reach."""
        return bool(then.size) and hash((then.size, then.mtime_ns)) in self._new_stamps

    @cached_property
    def _new_stamps(self) -> set[int]:
        return {
            hash((now.size, now.mtime_ns))
            for now, then in self._walk(Outcomes()).beside(self._old.manifest.entries())
            if now and not (then and (then.size, then.mtime_ns) == (now.size, now.mtime_ns))
        }

    def _walk(self, outcomes: Outcomes) -> Walk:
        places = {place.key for place in self._old.top.places}
        return Walk(self._job.root, places, self._how.exclude, outcomes)

    def _pairs(self) -> Iterator[tuple[Entry, Entry | None]]:
        """What is there and what was. Where nothing can be read, both are the same entry."""
        walk = self._walk(self._outcomes)
        for now, then in walk.beside(self._old.manifest.entries()):
            unseen = now is None and then is not None and walk.could_not_see(then)
            if then is not None:
                self._departures.see(then if unseen else now, then)
            if now is not None:
                yield now, then
            elif then is not None and then.is_safe and (unseen or then.kind != "folder"):
                carried = then if unseen else then._replace(removed=True)
                yield carried, carried

    def _is_settled(self, now: Entry, then: Entry, site: Site, own_set_will_do: bool) -> bool:
        how = self._how
        if now is then:
            if then.pack or how.check:
                return bool(then.pack)
        elif how.force or how.check or (then.size, then.mtime_ns) != (now.size, now.mtime_ns):
            return False
        if then.pack:
            return then.pack not in self.unsound and not site.spots
        trusted = own_set_will_do and not self._job.wary and then.mode == now.mode
        return trusted and _looks_whole(site, how.code, then.stored)


def _lost_ranges(pack: Holding) -> _Ranges:
    with suppress(MojetteError), closing(pack.open()) as each:
        return verify_set(each).report.lost_ranges
    return [(0, None)]


def _looks_whole(site: Site, code: Code, stored: int) -> bool:
    """By the listing alone: the usual names and no others, evenly spread, of the right size."""
    spots = [spot for spot in site.spots if not spot.name.endswith(names.KEPT)]
    usual = [names.normal(names.shard(site.stem, shard)) for shard in range(code.shards)]
    if sorted(names.normal(spot.name) for spot in spots) != usual:
        return False
    counts = [sum(spot.place is place for spot in spots) for place in site.places]
    try:
        sizes = (spot.place.size(spot.name) if spot.size is None else spot.size for spot in spots)
        return max(counts) - min(counts) <= 1 and sum(sizes) == stored
    except OSError:
        return False
