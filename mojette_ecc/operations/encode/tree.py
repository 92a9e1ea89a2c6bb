"""Mirror a folder tree in places, and bring the mirror up to date.

New sets are written beside the old ones. The manifest then makes them current, all at once. Only
after that is anything renamed or deleted.
"""

import os
import time
from collections.abc import Iterable
from contextlib import ExitStack, closing
from dataclasses import asdict, replace
from functools import partial
from typing import Any

from mojette_ecc.backends.urls import Address, Addresses, closing_places
from mojette_ecc.changes.patterns import Patterns
from mojette_ecc.codec.geometry import Code
from mojette_ecc.errors import UsageError
from mojette_ecc.gate.drafts import locked
from mojette_ecc.operations.batches import BATCH_BYTES, run_batches
from mojette_ecc.operations.encode import admission, finish
from mojette_ecc.operations.encode.departures import Departures
from mojette_ecc.operations.encode.triage import Triage
from mojette_ecc.operations.encode.update import (
    Job,
    Result,
    heal,
    is_sound,
    update_batch,
)
from mojette_ecc.operations.options import Encoding, Work
from mojette_ecc.operations.pruning.prune import prune as prune_tree
from mojette_ecc.reports.sets import Progress
from mojette_ecc.reports.summary import Outcomes, Summary
from mojette_ecc.repository import names
from mojette_ecc.repository.base import Entry
from mojette_ecc.repository.listing import list_folder
from mojette_ecc.repository.marks import clear_mark, mark_as_tree, put_mark
from mojette_ecc.repository.placement import places_to_spare
from mojette_ecc.repository.places import output_places, prepare, record_mounts
from mojette_ecc.repository.tree import leftovers
from mojette_ecc.repository.tree.generations import Header, time_of
from mojette_ecc.repository.tree.manifest import Manifest
from mojette_ecc.repository.tree.packs import PACK_BYTES, Packing
from mojette_ecc.repository.tree.tree import Tree
from mojette_ecc.support.printing import printable

CHECKPOINT_BYTES = 1 << 30
"""Old and new versions stand side by side until a manifest is written, so one is, this often."""
_WORTH_PACKING = 1000
_PER_RUN = ("generation", "time", "dropped")


def encode_tree(
    folder: Address,
    places: Addresses | None = None,
    needed: int = 4,
    spare: int = 2,
    *,
    systematic: bool = False,
    force: bool = False,
    prune: bool = False,
    check: bool = False,
    exclude: str | Iterable[str] = (),
    pack: bool = False,
    stripe_size: int | None = None,
    threads: int | None = None,
    scheduler: Any = None,
    progress: Progress | None = None,
) -> Summary:
    """Encode every file under `folder` that has changed. One that fails does not stop the rest.

    The places default to FOLDER.shards. Shards of files that have left the tree stay until `prune`.
    `force` encodes every file again, and lets the tree replace whatever stands in its way. `check`
    reads every file and every shard. `pack` joins small files, in this run and all later ones.
    """
    code, root = Code(needed, spare, systematic), os.path.realpath(folder)
    how = Encoding(code, force, check, stripe_size, prune, pack, Patterns(exclude))
    work = Work(threads, progress, scheduler)
    if not os.path.isdir(root):
        raise UsageError(f"{printable(os.fsdecode(folder))} is not a folder")
    targets = output_places(root + ".shards" if places is None else places, code)
    if any(place.key == root for place in targets):
        raise UsageError("a tree cannot be its own place")
    with ExitStack() as stack:
        top = prepare(stack.enter_context(closing_places(targets)))
        # Two runs at once would each write a manifest that names sets the other has replaced.
        stack.enter_context(locked(targets))
        if not all(place.remote for place in targets):
            (top := list_folder(targets)).require_all()
        old = stack.enter_context(closing(admission.earlier_tree(top, root, force)))
        return _Run(root, old, how, work, stack).run()


class _Run:
    def __init__(self, root: str, old: Tree, how: Encoding, work: Work, stack: ExitStack) -> None:
        self._root, self._old, self._work, self._stack = root, old, work, stack
        self._top, self._tip = old.top, old
        self._first = "name" not in old.manifest.header
        self._header = _next_header(root, old, how)
        self._how = how = replace(how, stripe_size=self._header.get("stripe_size"))
        if not (how.force or self._first):
            admission.refuse_weakening(old, self._header, root)
        margin = places_to_spare(how.code.needed, how.code.spare, len(old.top.places))
        self._outcomes = Outcomes(spare_places=margin)
        self._resuming, self._behind = old.unfinished, old.behind
        self._wary = self._resuming or bool(self._behind)
        self._takeover = bool(old.manifest.body.size) and admission.is_takeover(old, root)
        emptied = how.force and how.prune and not admission.listing(root)
        self._departures = Departures(old.manifest, trusted=emptied)
        self._departures.all_in_doubt = self._takeover
        self._new = self._manifest(self._header)
        self._unsettled = self._manifest({})
        self._spared: set[str] = set()
        self._rotten = self._doubled = 0

    def run(self) -> Summary:
        top, outcomes = self._top, self._outcomes
        for place in () if self._first else self._behind:
            if place not in top.marks.get(names.TREE, ()):
                outcomes.notes.append(printable(f"{place.label} was empty, and is now filled"))
        put_mark(top, names.UNFINISHED, top.places)
        known = "id" in self._old.manifest.header and not self._first
        mark_as_tree(top, self._header["id"], self._behind if known else top.places)
        record_mounts(top)

        job, packed = self._job(), bool(self._header.get("pack"))
        triage = Triage(self._old, job, self._departures, outcomes)
        triage.heal_packs(self._work)
        updates = triage.updates(same_code=admission.has_code_of(self._old, self._header))
        task, limit = partial(update_batch, job), PACK_BYTES if packed else BATCH_BYTES
        for result in run_batches(task, updates, self._work, None, limit):
            self._take(result)
            if self._doubled > max(CHECKPOINT_BYTES, 20 * self._old.manifest.body.size):
                self._checkpoint(triage)
        tree = self._commit()
        if self._behind or self._how.check:
            finish.heal_kept(self._relisted(tree.manifest), outcomes, self._work)
        # A file that failed may be a removed one under a new name.
        pruning = self._how.prune and not outcomes.failures
        prune_tree(
            tree, lambda e: pruning and not e.doubt, pruning, outcomes, self._work, triage.unsound
        )
        self._suggest_packs(0 if packed else triage.tiny_files)
        if not outcomes.failures:
            clear_mark(top, names.BEHIND)
        # After a failure, files may be missing or old. The mark says so.
        failed = [each for each in outcomes.failures if each.kind == "io" or self._resuming]
        if len(failed) <= self._rotten:
            clear_mark(top, names.UNFINISHED)
        return outcomes.summary()

    def _job(self) -> Job:
        old, how, packing = self._old, self._how, None
        if self._header.get("pack"):
            self._top.make_child(names.PACKS, lambda: None)
            old.packs.require_all()
            generation, now = self._header["generation"], self._header["time"]
            packing = Packing(old.packs.site(""), how.code, how.stripe_size, generation, now)
        unsettled = self._resuming and not self._first and "id" not in old.manifest.header
        return Job(self._root, how, packing, old.generations.outdated, self._wary, unsettled)

    def _take(self, result: Result) -> None:
        self._outcomes.merge(result.outcomes)
        self._new.packs |= result.packs
        self._rotten += result.rotten
        for entry in result.entries:
            self._new.append(entry)
        for entry in result.arrivals:
            self._departures.arrived(entry)
        self._keep(result.to_keep)
        for entry in result.unsettled:
            self._unsettled.append(entry)
            self._doubled += 0 if entry.pack else entry.size

    def _keep(self, versions: list[Entry]) -> None:
        for entry in versions:
            if entry.pack and not finish.keep_packed(self._old, entry, self._how, self._outcomes):
                self._spared.add(entry.pack)

    def _checkpoint(self, triage: Triage) -> None:
        old, self._doubled = self._old, 0
        if self._first or self._takeover or (self._resuming and "id" not in old.manifest.header):
            return
        since = time_of(old.generations.current) if old.generations.current else 0
        header = {"time": since, **old.manifest.header, "id": self._header["id"]}
        # Only the end of the run shows whether a version that has moved arrived unharmed.
        manifest = finish.overlay(old.manifest, self._new, header, triage.may_have_moved)
        with closing(manifest):
            self._tip = self._tip.commit(manifest, self._how.code)
            waiting, self._unsettled = self._unsettled, self._manifest({})
            for entry in waiting.entries():
                if entry.pack or entry not in self._tip.lookup(entry.parts):
                    self._unsettled.append(entry)
            ready = (e for e in waiting.entries() if not e.pack and e in self._tip.lookup(e.parts))
            finish.settle_files(self._relisted(manifest), ready, self._outcomes, self._work)

    def _commit(self) -> Tree:
        old, outcomes = self._old, self._outcomes
        new = self._stack.enter_context(closing(self._departures.judge(self._new, outcomes.notes)))
        self._keep(self._departures.displaced)
        written = {**old.manifest.packs, **new.packs}
        new.packs = {stem: pack for stem, pack in written.items() if stem in new.used}
        debris = self._resuming or self._work.scheduler is not None
        # What an earlier run dropped is still there if it was killed, or if a disk was away.
        dropped = set(written) | (_dropped(old.manifest.header) & old.packs.groups.keys())
        if debris and new.header.get("pack"):
            dropped |= set(leftovers.abandoned_packs(self._relisted(old.manifest)))
        if dropped := dropped - new.used - self._spared:
            new.header["dropped"] = sorted(dropped)
        current = old.generations.current
        if (
            current is None
            or self._wary
            or dropped
            or self._tip is not old
            or _lasting(new.header) != _lasting(old.manifest.header)
            or not new.same_as(old.manifest)
            or not is_sound(self._top.site(names.MANIFEST), current)
            or len(self._top.site(names.MANIFEST).spots) != len(current.members)
            or (self._how.check and heal(old.records()[0], current, self._work) != "intact")
        ):
            self._tip = self._tip.commit(new, self._how.code, healed=not outcomes.failures)
        else:
            new.header = old.manifest.header
        if self._unsettled.body.size or debris or dropped or old.generations.outdated:
            tree = self._relisted(new)
            spared = {entry.parts for entry in self._departures.displaced}
            waiting = self._unsettled.entries()
            judged = (e._replace(replaces="") if e.parts in spared else e for e in waiting)
            finish.settle_files(tree, judged, outcomes, self._work)
            finish.sweep_up(tree, outcomes, everywhere=debris or bool(old.generations.outdated))
        return Tree(self._top, new, self._tip.generations)

    def _relisted(self, manifest: Manifest) -> Tree:
        """It still knows which places had missed a run, although they now hold the manifest."""
        top = list_folder(self._top.places)
        top.require_all()
        return Tree(top, manifest, self._old.generations)

    def _suggest_packs(self, small: int) -> None:
        counts, notes = self._outcomes.counts, self._outcomes.notes
        files = counts["encoded"] + counts["unchanged"]
        if min(small, counts["encoded"]) >= max(_WORTH_PACKING, files // 2):
            notes.append(
                f"{small:,} of these files are small. With --pack they would take far less "
                "space and time, and be better protected."
            )

    def _manifest(self, header: Header) -> Manifest:
        return self._stack.enter_context(closing(Manifest(header)))


def _next_header(root: str, old: Tree, how: Encoding) -> Header:
    was, generation = old.manifest.header, old.manifest.header.get("generation")
    header = {"name": os.path.basename(root), "source": root, **asdict(how.code)}
    header["places"] = len(old.top.places)
    header["id"] = was.get("id") or os.urandom(16).hex()
    header["generation"] = generation + 1 if isinstance(generation, int) else 1
    header["time"] = max(time.time_ns(), *(time_of(each) + 1 for each in old.generations.sets), 0)
    if how.pack or was.get("pack") or old.manifest.packs:
        header["pack"] = True
    if stripe_size := how.stripe_size or was.get("stripe_size"):
        header["stripe_size"] = stripe_size
    return header


def _lasting(header: Header) -> Header:
    return {key: value for key, value in header.items() if key not in _PER_RUN}


def _dropped(header: Header) -> set[str]:
    listed = header.get("dropped")
    return set(map(str, listed)) if isinstance(listed, list) else set()
