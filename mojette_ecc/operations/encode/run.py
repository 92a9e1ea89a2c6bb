"""One run of encode on a tree.

1. New sets are written beside the old ones. This only adds.
2. Once a fresh listing has shown them, a new manifest makes them current, all at once.
3. Only then is anything renamed or deleted, as repository/fates.py decides.
"""

import os
from collections.abc import Iterator
from contextlib import ExitStack, closing
from dataclasses import asdict, replace
from functools import partial

from mojette_ecc.errors import StorageError, is_lack_of_room
from mojette_ecc.operations.batches import BATCH_BYTES, run_batches
from mojette_ecc.operations.encode import admission, finish
from mojette_ecc.operations.encode.batch import BatchResult, Job, encode_batch, is_sound
from mojette_ecc.operations.encode.departures import Departures
from mojette_ecc.operations.encode.sightings import Sightings
from mojette_ecc.operations.encode.triage import Triage
from mojette_ecc.operations.options import Encoding, Work
from mojette_ecc.operations.pruning.prune import Pruning, delete_storage, prune
from mojette_ecc.operations.pruning.repack import keep_packed
from mojette_ecc.reports.status import Cause, Status
from mojette_ecc.reports.summary import Outcomes
from mojette_ecc.repository import names
from mojette_ecc.repository.base import Entry
from mojette_ecc.repository.marks import clear_mark, mark_as_tree, note_weaker_versions
from mojette_ecc.repository.placement import places_to_spare
from mojette_ecc.repository.places import beside_other_files, record_mounts
from mojette_ecc.repository.rebuild import Repairing, repair_and_tidy
from mojette_ecc.repository.tree.generations import Header, time_of
from mojette_ecc.repository.tree.manifest import NO_PACK, Manifest, side_by_side
from mojette_ecc.repository.tree.packs import PACK_BYTES, Packing
from mojette_ecc.repository.tree.sweeper import Sweeper, abandoned_packs, dropped_by
from mojette_ecc.repository.tree.tree import Tree
from mojette_ecc.repository.tree.unfinished import begin_run
from mojette_ecc.repository.versions import survive_less
from mojette_ecc.support.printing import printable

CHECKPOINT_BYTES = 1 << 30
"""Old and new versions stand side by side until a manifest is written, so one is, this often."""
_CHECKPOINT_COST = 20
"""But no more often than makes the manifests a twentieth of what is written."""
_WORTH_PACKING = 1000
"""With fewer small files, advice to pack them would be noise."""
_PER_RUN = ("generation", "time", "dropped", "ancestors")
"""The keys of a header that are no reason to write a new manifest."""


class TreeRun:
    """Takes the places from the old manifest to a new one, and collects the outcomes."""

    def __init__(self, root: str, old: Tree, how: Encoding, work: Work, stack: ExitStack) -> None:
        self._root, self._old, self._work, self._stack = root, old, work, stack
        self._top = old.top
        self._first = "name" not in old.manifest.header
        if self._first or how.code.shards > old.top.most_shards:
            old.top.most_shards = how.code.shards
        self._header = _next_header(root, old, how)
        self._how = replace(how, stripe_size=self._header.get("stripe_size"))
        if not (how.force or self._first):
            admission.refuse_weakening(old, self._header, root)
        self._margin = places_to_spare(how.code.needed, how.code.spare, len(old.top.places))
        self.outcomes = Outcomes(spare_places=self._margin)
        self.made_room = False
        """Whether a place was full and has been pruned, so that another run could get further."""

        self._resuming, self._behind = old.unfinished, old.behind
        self._found_other_states = bool(self._behind)
        if self._first:
            self._found_other_states = not all(map(old.top.is_empty, old.top.places))
        self._cut_short_by_1_0 = old.cut_short_by_1_0 and not self._first
        self._takeover = bool(old.manifest.body.size) and admission.is_takeover(old, root)
        emptied = how.force and how.prune and not admission.listing(root)
        self._departures = Departures(old.manifest, all_in_doubt=self._takeover, trusted=emptied)
        old.growing = True
        old.review()
        self._tip = old
        """The tree as of the last manifest that was written."""
        self._new = self._manifest(self._header)
        self._unsettled = self._manifest({})
        self._sightings = stack.enter_context(closing(Sightings(how.code, self.outcomes)))
        self._unsettled_bytes = self._rotten = 0
        self._failed_sizes: set[int] = set()
        self._adopted: list[Entry] = []

    def run(self) -> None:
        self._begin()
        job = self._job()
        same_code = admission.has_code_of(self._old, self._header)
        triage = Triage(self._old, job, self._departures, self.outcomes, same_code=same_code)
        self._write_sets(job, triage)
        self._confirm()
        new = self._departures.mark_doubts(self._new, self.outcomes.notes)
        self._stack.enter_context(closing(new))
        try:
            self._commit(new)
        except StorageError as error:
            if not (is_lack_of_room(error) and self._make_room(new)):
                raise
            return
        if self._behind or self._how.check:
            finish.repair_kept(self._relisted(new), self.outcomes, self._work)
        self._prune(triage)
        self._name_weaker_versions(same_code)
        if job.packing is None:
            self._suggest_packs(triage.tiny_files)
        self._end()

    def _begin(self) -> None:
        top = self._top
        if not self._first:
            foreign = self._old.foreign()
            for place in self._behind:
                if place in foreign:
                    self.outcomes.notes.append(beside_other_files(place))
                elif place not in top.marks.get(names.TREE, ()):
                    note = f"{place.label} was empty, and is now filled"
                    self.outcomes.notes.append(printable(note))
        begin_run(self._old, admission.listing(self._root))
        marks_are_known = bool(self._old.manifest.header.get("id")) and not self._first
        mark_as_tree(top, self._header["id"], self._behind if marks_are_known else top.places)
        record_mounts(top)

    def _end(self) -> None:
        failures = self.outcomes.failures
        if not failures:
            clear_mark(self._top, names.BEHIND)
        # After a failure, files may be missing or old, and the mark says so. Rot leaves no gap.
        gaps = [each for each in failures if each.kind == Cause.IO or self._resuming]
        if len(gaps) <= self._rotten:
            clear_mark(self._top, names.UNFINISHED)

    def _job(self) -> Job:
        old, how, packing = self._old, self._how, None
        if self._header.get("pack"):
            self._top.make_child(names.PACKS, lambda: None)
            old.packs.require_all()
            generation, now = self._header["generation"], self._header["time"]
            packing = Packing(old.packs.site(""), how.code, how.stripe_size, generation, now)
        wary = self._resuming or bool(self._behind)
        return Job(self._root, how, packing, old.lineage, wary, self._cut_short_by_1_0)

    def _write_sets(self, job: Job, triage: Triage) -> None:
        triage.repair_packs(self._work)
        limit = BATCH_BYTES if job.packing is None else PACK_BYTES
        due = max(CHECKPOINT_BYTES, _CHECKPOINT_COST * self._old.manifest.body.size)
        may_checkpoint = not (self._first or self._takeover or self._cut_short_by_1_0)
        task = partial(encode_batch, job)
        for result in run_batches(task, triage.tasks(), self._work, None, limit):
            self._take(result)
            if may_checkpoint and self._unsettled_bytes > due and not self.outcomes.out_of_room:
                self._checkpoint(triage)

    def _take(self, result: BatchResult) -> None:
        self.outcomes.merge(result.outcomes)
        if self._old.spelling.has_substituted:
            self._header["substitutes"] = True
        self._new.packs |= result.packs
        self._rotten += result.rotten
        self._adopted += result.adopted
        self._failed_sizes |= result.failed_sizes
        for entry in result.entries:
            self._new.append(entry)
        for entry in result.arrivals:
            self._departures.arrived(entry)
        if not self._how.dry_run:
            self._sightings.expect(result.written)
        self._keep(result.to_keep)
        for entry in result.unsettled:
            self._unsettled.append(entry)
            if not entry.pack:
                self._unsettled_bytes += entry.size

    def _confirm(self) -> None:
        """A file whose new shards are not all seen has failed, and keeps what it had."""
        if not self._sightings:
            return
        if unseen := self._sightings.look(self._relisted(self._new)):
            new, unsettled = self._new, self._unsettled
            self._new, self._unsettled = self._manifest(new.header), self._manifest({})
            self._new.packs = new.packs
            for now, then in side_by_side(new.entries(), self._old.manifest.entries()):
                if now is not None and (entry := then if now.address in unseen else now):
                    self._new.append(entry)
            for entry in unsettled.entries():
                if entry.address not in unseen:
                    self._unsettled.append(entry)

    def _keep(self, versions: list[Entry]) -> None:
        """Make versions in doubt safe, before the manifest forgets them."""
        old, spared = self._old, set[str]()
        for entry in versions:
            if not entry.pack:
                # A dry run has not renamed it, and must know all the same that it stays.
                if finish.keep_if_pending(old.holding(entry), self.outcomes):
                    spared.add(entry.set_id)
            elif not keep_packed(old, entry, self._how.code, self.outcomes):
                # More of its pack may turn up. The manifest that lists it stays, as a branch.
                spared.add(old.manifest.packs.get(entry.pack, NO_PACK).set_id)
                if (current := self._tip.generations.current) is not None:
                    spared.add(current.set_id.hex())
        self._tip.lineage = replace(self._tip.lineage, spared=self._tip.lineage.spared | spared)

    def _checkpoint(self, triage: Triage) -> None:
        """Put the files that have been replaced so far on record, and free their old versions."""
        self._confirm()
        old, self._unsettled_bytes = self._old, 0
        since = time_of(old.generations.current) if old.generations.current else 0
        header = {"time": since, **old.manifest.header, "id": self._header["id"]}
        if self._header.get("substitutes"):
            header["substitutes"] = True
        # Only the end of the run shows whether a version that has moved arrived unharmed.
        manifest = finish.overlay(old.manifest, self._new, header, triage.may_have_moved)
        with closing(manifest):
            self._tip = self._tip.commit(manifest, self._how.code, self.outcomes)
            waiting, self._unsettled = self._unsettled, self._manifest({})
            ready = self._manifest({})
            for entry in waiting.entries():
                on_record = not entry.pack and entry in self._tip.lookup(entry.parts)
                (ready if on_record else self._unsettled).append(entry)
            finish.settle_files(
                self._relisted(manifest), ready.entries(), self.outcomes, self._work
            )

    def _commit(self, new: Manifest) -> None:
        old = self._old
        written = {**old.manifest.packs, **new.packs}
        new.packs = {stem: pack for stem, pack in written.items() if stem in new.used}
        self._keep(self._departures.displaced)
        # A Dask worker that died has left debris, as a killed run has.
        debris = self._resuming or self._work.scheduler is not None
        accounted_for = set(written)
        if debris and new.header.get("pack"):
            accounted_for |= abandoned_packs(self._relisted(old.manifest))
        # What an earlier run dropped is still there if it was killed, or if a disk was away.
        lingering = dropped_by(old.manifest.header) & old.packs.by_stem.keys()
        dropped = (accounted_for | lingering) - new.used
        if dropped:
            new.header["dropped"] = sorted(dropped)
        if self._how.dry_run and lingering and old.has_enough_of(_carried_over(old, new)):
            # These go once the tree is complete, which the sets of a dry run never make it.
            accounted_for |= lingering

        if dropped - lingering or self._needs_new_manifest(new):
            caught_up = not self.outcomes.failures
            self._tip = self._tip.commit(new, self._how.code, self.outcomes, caught_up=caught_up)
        else:
            new.header = old.manifest.header
            self._tip = replace(old, manifest=new)

        everywhere = debris or bool(
            old.lineage.stale_roots or (old.lineage.spared and self._behind)
        )
        if self._unsettled.body.size:
            displaced = {entry.parts for entry in self._departures.displaced}
            waiting = self._unsettled.entries()
            entries = (e._replace(replaces="") if e.parts in displaced else e for e in waiting)
            finish.settle_files(self._relisted(new), entries, self.outcomes, self._work)
        if self._adopted:
            finish.repair_files(self._relisted(new), self._adopted, self.outcomes, self._work)
        if dropped or everywhere:
            sweeper = Sweeper(self._relisted(new), self.outcomes)
            with self.outcomes.guard(""):
                sweeper.clear_packs(accounted_for)
                if everywhere:
                    sweeper.clear_folders(keep_stopped_runs_sets=self._resuming)

    def _needs_new_manifest(self, new: Manifest) -> bool:
        old, current = self._old, self._old.generations.current
        if current is None or self._resuming or self._behind or self._tip is not old:
            return True
        if _lasting(new.header) != _lasting(old.manifest.header) or not new.same_as(old.manifest):
            return True
        site = self._top.site(names.MANIFEST)
        unkept = [spot for spot in site.spots if not spot.name.endswith(names.KEPT)]
        if not is_sound(site, current) or len(unkept) != len(current.members):
            return True
        if not self._how.check:
            return False
        how = Repairing(self._work.threads, lineage=old.lineage)
        return repair_and_tidy(old.records()[0], current, how, self.outcomes) is not Status.INTACT

    def _may_go(self, entry: Entry) -> bool:
        """A file that failed may be a removed one under a new name."""
        if not self._how.prune or entry.doubt:
            return False
        # Where only room was lacking, the sizes of the files that failed are known.
        only_room = len(self.outcomes.failures) == self.outcomes.out_of_room
        return only_room and entry.size not in self._failed_sizes

    def _prune(self, triage: Triage) -> None:
        was_full = bool(self.outcomes.out_of_room)
        fresh = self._tip.manifest.packs.keys() - self._old.manifest.packs.keys()
        compact = self._how.prune and not self.outcomes.failures
        done = Outcomes()
        self._tip = prune(
            self._tip, Pruning(self._may_go, compact, triage.unsound, heirs=fresh), done, self._work
        )
        self.made_room = was_full and bool(done.removals.reasons) and self._how.prune
        named = {each.path for each in self.outcomes.failures}
        done.failures = [each for each in done.failures if each.path not in named]
        self.outcomes.merge(done)
        self._stack.enter_context(closing(self._tip.manifest))

    def _make_room(self, new: Manifest) -> bool:
        """There is no room even for a manifest. Prune what needs none, for another run to go on."""
        if self._first:
            return False
        # Only what is on record counts, as the new versions of other files are not.
        on_record, done = self._manifest(self._tip.manifest.header), Outcomes()
        on_record.packs = self._old.manifest.packs
        for then, now in side_by_side(self._old.manifest.entries(), new.entries()):
            if then is not None:
                on_record.append(now if now is not None and now.removed else then)
        delete_storage(self._relisted(on_record), Pruning(self._may_go), done, self._work)
        self.outcomes.merge(done)
        self.made_room = bool(done.removals.reasons)
        return self.made_room

    def _name_weaker_versions(self, same_code: bool) -> None:
        """Versions with no source keep their code, so the new margin may not hold for them.

        Only a new code, new places or a stale disk can bring such. A mark then remembers them,
        which spares all other trees the search.
        """
        header, was = self._tip.manifest.header, self._old.manifest.header
        changed = not (same_code and was.get("places") == header["places"]) and not self._first
        is_unsure = self._resuming or self._found_other_states or was.get("recoding")
        if self._how.dry_run or not (changed or is_unsure or names.WEAKER in self._top.marks):
            return
        if weaker := finish.weaker_versions(self._relisted(self._tip.manifest), self._margin):
            self.outcomes.notes.append(survive_less(weaker))
            note_weaker_versions(self._top)
        else:
            clear_mark(self._top, names.WEAKER)

    def _suggest_packs(self, small: int) -> None:
        counts = self.outcomes.counts
        encoded = counts.get(Status.ENCODED, 0)
        files = encoded + counts.get(Status.UNCHANGED, 0)
        if min(small, encoded) >= max(_WORTH_PACKING, files // 2):
            self.outcomes.notes.append(
                f"{small:,} of these files are small. With --pack they would take far less "
                "space and time, and be better protected."
            )

    def _relisted(self, manifest: Manifest) -> Tree:
        tree = self._tip.relisted(manifest)
        tree.top.require_all()
        return tree

    def _manifest(self, header: Header) -> Manifest:
        return self._stack.enter_context(closing(Manifest(header)))


def _next_header(root: str, old: Tree, how: Encoding) -> Header:
    was, generation = old.manifest.header, old.manifest.header.get("generation")
    header = {"name": os.path.basename(root), "source": root, **asdict(how.code)}
    header["places"] = len(old.top.places)
    header["id"] = admission.tree_id_of(old)
    header["generation"] = generation + 1 if isinstance(generation, int) else 1
    header["time"] = old.generations.next_time()
    if how.pack or was.get("pack") or old.manifest.packs:
        header["pack"] = True
    if stripe_size := how.stripe_size or was.get("stripe_size"):
        header["stripe_size"] = stripe_size
    if was.get("substitutes"):
        header["substitutes"] = True
    return header


def _carried_over(old: Tree, new: Manifest) -> Iterator[Entry]:
    """The entries that stay in the sets in which they were."""
    for then, now in side_by_side(old.manifest.entries(), new.entries()):
        if then is not None and now is not None and then.location == now.location:
            yield now


def _lasting(header: Header) -> Header:
    return {key: value for key, value in header.items() if key not in _PER_RUN}
