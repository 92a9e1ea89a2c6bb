"""An operator with no model, who can therefore go through anything. The disks say what is true.

Besides the oracle's rule, each command is held to what it reports: its status, its margin, and
what it removes. What is on record and has no reason to go must stay within reach of decode.
"""

import io
import os
import re
import shutil
import tempfile
from contextlib import suppress
from functools import partial
from pathlib import Path

import mojette_ecc
from mojette_ecc import MojetteError, RestoreError, Summary, UsageError
from tests.operations.histories.disks import Disks
from tests.operations.histories.hands import Hands, attempt, succeeded
from tests.operations.histories.oracle import Request
from tests.operations.histories.world import files_in, forgetful, full, interrupted_by

CODES = {2: [(1, 1), (2, 2)], 3: [(2, 1), (1, 2), (4, 2)], 4: [(2, 2), (3, 1), (1, 3)]}
"""For each number of places."""
_TROUBLES = {"full": full, "forgetful": forgetful, "fickle": partial(forgetful, late=True)}


class Custodian(Hands):
    """A `trouble` is ("kill", call), or one of _TROUBLES with a place and an amount."""

    def __init__(self, kind, layout):
        self.is_tree, self._pack = "loose" not in kind, "packed" in kind
        self.names = ("a", "d/b", "d/c", "e", "f") if self.is_tree else ("a", "b")
        super().__init__(layout, "buckets" in kind)
        for file in range(min(4, len(self.names))):
            self.edit(file)

    # The disks

    def destroy(self, place):
        """Unlike a disk that is lost, it never comes back. An empty one takes its place."""
        shutil.rmtree(self._place(place), ignore_errors=True)
        self._place(place).mkdir()

    def ruin_shard(self, place, which):
        """Beyond correction, though its tag and its size are as before."""
        if shard := self._harm(place, which):
            old = shard.read_bytes()
            self.world.spoil(shard, old[:64] + self.world.fresh(len(old) - 64))

    def change_code(self, which):
        codes = CODES[len(self.world.places)]
        self.code = codes[which % len(codes)]

    def change_places(self, count):
        self.world.use_places(count)
        if sum(self.code) % count:
            self.change_code(0)

    # The commands

    def encode(self, flags="", trouble=None):
        flags, world = flags.split(), self.world
        how = {flag: flag in flags for flag in ("force", "check")}
        how |= {"needed": self.code[0], "spare": self.code[1], "threads": 1}
        if not self.is_tree:
            for name, version in sorted(world.source.items()):
                call = partial(mojette_ecc.encode_file, world.folder / name, **how)
                self._run(Request("encode", world.places, {name: version}), call, trouble, flags)
            return
        how |= {"prune": "prune" in flags, "pack": self._pack or "pack" in flags}
        request = Request("encode", world.places, dict(world.source), how["prune"])
        self._run(request, partial(mojette_ecc.encode_tree, world.folder, **how), trouble, flags)

    def repair(self, flags="", trouble=None):
        call = partial(mojette_ecc.repair, threads=1)
        self._run(Request("repair", self.world.places), call, trouble, flags.split())

    def forget(self, flags="", trouble=None):
        self._run(Request("forget", self.world.places), mojette_ecc.forget, trouble, flags.split())

    def recode(self, count, code, flags="", trouble=None):
        """To so many places. If it does not finish, the old ones and the new are all in use."""
        world, flags, old = self.world, flags.split(), list(self.world.places)
        world.use_places(max(count, len(old)))
        new, codes = world.places[:count], CODES[count]
        self.code = needed, spare = codes[code % len(codes)]
        how = {"pack": self.is_tree and "pack" in flags, "threads": 1, "force": True}

        def call(_, **options):
            return mojette_ecc.recode(old, new, needed, spare, **how, **options)

        if Disks(old).data.keys() != Disks(old, world.originals).data.keys():
            # Its dry run reads only tags, and so takes a spoilt set for one that it can rewrite.
            flags = [flag for flag in flags if flag != "rehearse"]
        before = self._current()
        result = self._run(Request("recode", world.places), call, trouble, flags)
        assert before is None or self._current() == before, "rule 3: recode changes what is current"
        if trouble and "again" in flags:
            result = self._run(Request("recode", world.places), call, None, flags)
        if succeeded(result):
            world.use_places(count)
            assert before is None or self._current() == before, "rule 2: an old place is needed"
        elif sum(self.code) % len(world.places):
            self.change_code(0)

    def verify(self):
        view = self.oracle.look(self.world.places)
        result = attempt(mojette_ecc.verify, self.world.places, threads=1)
        assert Disks(self.world.places).files == view.at_hand.files, "verify has written"
        if succeeded(result):
            self._check_margin(result, view.at_hand)
        self._check_reach(self.oracle.owed(view))

    def read_during_encode(self, reader, nth, flags=""):
        """A whole encode runs at one moment of the reader's work."""
        places, before = self.world.places, self._current()
        if before is None or not succeeded(attempt(mojette_ecc.verify, places, threads=1)):
            return
        with interrupted_by(partial(self.encode, flags), nth):
            result, found = self._read(reader)
        if (after := self._current()) is None:
            return
        lost = result.status == "lost" if isinstance(result, Summary) else False
        lost = lost or isinstance(result, RestoreError)
        assert not lost, f"rule 3: nothing is lost, and {reader} says {result}"
        for name, content in found.items():
            assert content in (before.get(name), after.get(name)), f"rule 3: {name} is neither"
        if reader == "decode" and succeeded(result):
            assert found.keys() >= before.keys() & after.keys(), "rule 2: files are left out"

    def start_over(self):
        """Whatever has happened, the source can be stored, and all else be cleared away."""
        places = self.world.places
        self.edit(0)
        self.encode("force")
        self.repair()
        self.forget()
        if self.is_tree:
            result = attempt(mojette_ecc.verify, places, threads=1)
            assert succeeded(result), f"a dead end: verify says {result}"
            assert not self._restore_tree(places, kept=True), "a dead end: kept versions stay"

    def _run(self, request, call, trouble, flags):
        before = self.oracle.look(request.places)
        foreseen = None
        if "rehearse" in flags and not trouble:
            foreseen = attempt(call, request.places, dry_run=True)
            assert Disks(request.places).files == before.at_hand.files, "a dry run has written"
        result = self._attempt(call, request.places, trouble)
        finished = not isinstance(result, MojetteError | None)
        unharmed = not trouble or trouble[0] in ("kill", "full")
        after = self.oracle.audit(request, before, finished=finished and unharmed)
        if finished:
            _check_removals(result, foreseen, before.at_hand, after.at_hand)
        if request.verb == "encode" and not trouble:
            self._check_outcome(request, result, before, flags)
        if request.verb == "encode" and finished and unharmed:
            self._check_stored(request, result)
        if succeeded(result) and unharmed:
            is_quiet = request.verb == "encode" and "check" not in flags
            disks = after.at_hand if request.verb == "repair" else after.listed
            self._check_margin(result, disks, is_quiet)
        self._check_reach(self.oracle.owed(after, before))
        return result

    def _attempt(self, call, places, trouble):
        match trouble:
            case ("kill", nth):
                return attempt(call, places, kill=nth)
            case (kind, place, amount):
                with _TROUBLES[kind](self._place(place), amount):
                    return attempt(call, places)
        return attempt(call, places)

    # The checks

    def _check_outcome(self, request, result, before, flags):
        """Only rot may make an encode fail, and only a missing --force make it refuse.

        The rot may be in a pack, which a prune is the first to read unless there is a check.
        """
        if isinstance(result, UsageError) and "force" not in flags:
            return
        failed = {each.path for each in getattr(result, "failures", ())}
        if isinstance(result, MojetteError):
            failed = set(request.source)
        assert not (failed and "force" in flags), f"a dead end: encode --force says {result}"
        if request.prune and "check" not in flags:
            records = self.oracle.records(before.listed)
            beyond_repair = before.listed.data.keys() - before.at_hand.data.keys()
            failed -= {each.version.path for each in records if each.set_id in beyond_repair}
        for path in failed:
            seen = request.source.get(path)
            assert seen and self.oracle.may_be_rot(path, seen), f"rule 2: encode says {result}"
        if "force" in flags or not self.oracle.has_one_record(before):
            return
        now = self._current() or {}
        for record in self.oracle.records(before.at_hand):
            path, seen = record.version.path, request.source.get(record.version.path)
            if seen and self.oracle.has_rotted(record, seen) and not record.departed:
                assert now.get(path) != seen.content, f"rule 1: the rot in {path} is now current"
                assert path in failed or "check" not in flags, "rule 1: the rot is not named"

    def _check_stored(self, request, result):
        """A quiet run reads neither the source nor the shards, so it can miss rot in both."""
        failed = {each.path for each in getattr(result, "failures", ())}
        listed = Disks(request.places, self.world.originals)
        if failed or listed.contents != Disks(request.places).contents:
            return
        if listed.newest and listed.newest.set_id not in Disks(request.places).data:
            return
        if not self.is_tree and len(self._rivals(result, listed)) > 1:
            # Each may be a copy that somebody made, so decode asks which is meant.
            return
        found = self._current(request.source) or {}
        assert found.keys() == request.source.keys(), f"rule 2: {sorted(found)} are restored"
        for path, seen in request.source.items():
            right = found[path] == seen.content or self.oracle.may_be_rot(path, seen)
            assert right, f"rule 2: {path} is not what was stored"

    def _rivals(self, info, disks):
        versions = (record.version for record in self.oracle.records(disks))
        return {each for each in versions if each.path == info.name and each in disks.versions}

    def _check_margin(self, result, disks, is_quiet=False):
        """A quiet run does not look at kept versions, so it cannot know that one lost a shard."""
        if not result.spare_places or len(disks.trees) > 1:
            return
        current, kept = self.oracle.short_of(result.spare_places, disks, self.world.places)
        if is_quiet:
            kept = {each for each in kept if any(map(disks.is_whole, disks.versions[each]))}
        notes = "\n".join(result.notes)
        short = current | {version for version in kept if version.path not in notes}
        assert not short, f"rule 2: {result.spare_places} places can be lost, but not for {short}"

    def _check_reach(self, owed):
        places = self.world.places
        missing = {version.content for version in owed}
        for kept in (False, True):
            if missing and self.is_tree:
                missing -= set(self._restore_tree(places, kept).values())
            elif missing:
                missing -= set(self._restore_sets(kept))
        assert not missing, f"rule 1: no decode reaches {[v for v in owed if v.content in missing]}"

    def _current(self, names=None):
        """None if any file cannot be restored."""
        if self.is_tree:
            result, found = self._decode_tree(self.world.places)
            return found if succeeded(result) else None
        found = {name: self._restore_set(name) for name in names or self.names}
        return None if None in found.values() else found

    def _read(self, reader):
        places = self.world.places
        if reader == "verify":
            return attempt(mojette_ecc.verify, places, threads=1), {}
        if not self.is_tree:
            out = io.BytesIO()
            result = attempt(mojette_ecc.decode_file, places, out, which="a", threads=1)
            return result, {} if isinstance(result, MojetteError) else {"a": out.getvalue()}
        # The encode that interrupts this is checked in the usual scratch folder.
        with tempfile.TemporaryDirectory(dir=self.world.root) as outer:
            folder = Path(outer, "read")
            return attempt(mojette_ecc.decode_tree, places, folder, threads=1), files_in(folder)

    def _restore_sets(self, kept):
        with suppress(MojetteError):
            sets = mojette_ecc.info(self.world.places, kept=kept)
            return [self._restore_set(each.set_id, kept) for each in sets]
        return []


def _check_removals(result, foreseen, before, after):
    """Each shard that went is reported, and a dry run foresees just that."""
    left = {(s.disk, s.set_id, s.number) for shards in after.sets.values() for s in shards}
    shards = [shard for shards in before.sets.values() for shard in shards]
    gone = {_usual(s.path) for s in shards if (s.disk, s.set_id, s.number) not in left}
    reported = {_usual(removal.path) for removal in result.removals}
    assert gone <= reported, f"the run does not report {sorted(gone - reported)}"
    if foreseen is None:
        return
    assert not isinstance(foreseen, MojetteError), f"only the dry run says {foreseen}"
    listed = {_usual(removal.path) for removal in foreseen.removals}
    assert gone <= listed, f"the dry run does not list {sorted(gone - listed)}"
    spared = {_usual(s.path) for s in shards if after.files.get(s.path) == s.blob}
    spared &= listed - reported
    assert not spared, f"the dry run lists {sorted(spared)}, which the run leaves alone"


def _usual(path):
    """A run may rename a shard before it removes it."""
    return re.sub(r"\.[0-9a-f]{8}\.(kept|new\.mjt|mjt)$", ".mjt", os.path.normpath(path))
