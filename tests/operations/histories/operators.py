"""An operator, who uses the public API and holds what it does against the model.

Rule 1: no restorable version is replaced or deleted on doubtful evidence.
Rule 2: after a success, every file restores to its latest content, with the margin reported.
Rule 3: what is stale, half written or another tree's never passes for current, nor hides it.
"""

import itertools
from functools import cache, partial

import mojette_ecc
from mojette_ecc import Summary, UsageError
from tests.operations.histories.hands import Hands, attempt, succeeded
from tests.operations.histories.model import File
from tests.operations.histories.oracle import Request


class Operator(Hands):
    def __init__(self, layout, buckets):
        super().__init__(layout, buckets)
        world = self.world
        self.need = self.code[0] * len(world.places) // sum(self.code)
        self.files = {
            name: File(self.need, world.at_hand(), world.at_hand()) for name in self.names
        }
        self.spoilt = set()
        """Disks with damage that only reading them shows."""
        self._turns, self._other = itertools.count(), []
        for name in range(2):
            self.edit(name)

    def snapshot(self, place):
        disk = self.world.disks[self._place(place)]
        if (copy := super().snapshot(place)) is not None:
            self.spoilt |= {copy} if disk in self.spoilt else set()
            for file in self.files.values():
                file.copied(disk, copy)

    def spoil_shard(self, place, which):
        if super().spoil_shard(place, which):
            self.spoilt.add(self.world.disks[self._place(place)])

    # The commands

    def verify(self):
        places, disks = self.world.places, self.world.at_hand()
        result = attempt(mojette_ecc.verify, places, threads=1)
        if succeeded(result):
            self._check_margin(places, result.spare_places)
        elif self._is_safe(disks) and self._holds_something():
            lost = not isinstance(result, Summary) or result.status == "lost"
            assert not lost, f"rule 3: all is restorable, and verify says {result}"

    def repair(self, kill=None, without=None):
        left_out = None if without is None else self._place(without)
        places = [place for place in self.world.places if place != left_out]
        disks, there = self.world.at_hand(places), all(place.exists() for place in places)
        due = there and self._is_safe(disks) and self._holds_something()
        result = self.audited(Request("repair", places), mojette_ecc.repair, threads=1, kill=kill)
        assert succeeded(result) or result is None or not due, f"rule 3: repair says {result}"
        for file in self.files.values():
            # Where too little is at hand, repair must leave it for the day when the rest is back.
            if succeeded(result) or file.is_safe(disks) or len(file.fates) > 1:
                known = file.is_known(disks)
                self._begin(file, disks)
                if succeeded(result) and there and known:
                    file.good, file.keepers = set(disks), set(disks)
        if succeeded(result) and there:
            self.spoilt -= disks
            self._check_margin(places, result.spare_places, least=len(places) - self.need)
        if succeeded(result) and due and without is None:
            debris = [path for place in places for path in place.rglob("*.new.mjt")]
            assert not debris, f"rule 3: repair leaves {debris}"
            again = attempt(mojette_ecc.verify, places, threads=1)
            assert succeeded(again), f"rule 2: after repair, verify says {again}"
        self.check()

    def forget(self, kill=None):
        for file in self.files.values():
            self._begin(file, self.world.at_hand())
            file.fates |= {fate.dropped()._replace(kept=frozenset()) for fate in file.fates}
        self.audited(Request("forget", self.world.places), mojette_ecc.forget, kill=kill)
        self.check()

    def alias(self, command, place, hidden):
        """One place is given twice, under two names, and another not at all."""
        real = self.world.places[:-1]
        if not all(each.exists() for each in real):
            return
        places = [*real, self.world.alias(real[place % len(real)], hidden=hidden)]
        if command == "encode":
            for result in self._encode_blindly(places, force=True):
                assert isinstance(result, UsageError), f"rule 3: one place counts as two: {result}"
        else:
            result = attempt(getattr(mojette_ecc, command), places, threads=1)
            for file in self.files.values() if command == "repair" else ():
                self._begin(file, self.world.at_hand(real))
            if succeeded(result):
                self._check_margin(real, result.spare_places)
        self.check()

    def mix(self, command, ours, theirs):
        """Some of our places are given with some of another tree's, whose files have our names."""
        disks = self.world.at_hand()
        if not self._holds_something() or any(disks - f.good for f in self._stored().values()):
            return
        other, contents = self._other_tree()
        places = [*self.world.places[: 1 + ours], *other[::-1][: 1 + theirs]]
        if command == "encode":
            self._encode_into_other(places[-len(other) :])
        else:
            result = attempt(getattr(mojette_ecc, command), places, threads=1)
            if command == "verify" and min(1 + ours, 1 + theirs) < len(other):
                assert not succeeded(result), "rule 2: verify passes over what a place holds"
            for file in self.files.values() if command == "repair" else ():
                self._begin(file, disks)
        for some in (other[: self.need], other[-self.need :]):
            assert self._restore_tree(some) == contents, "rule 3: the other tree is harmed"
        self._check_margin(self.world.places, len(disks) - self.need, "rule 3")
        self.check()

    # The checks

    def check(self):
        """Returns the fates that the places bear out."""
        places, disks, agreed = self.world.places, self.world.at_hand(), {}
        found, kept = self.restore(places), cache(partial(self.restore_kept, places))
        assert found.keys() <= self.files.keys(), f"rule 3: {set(found)} were restored"
        for name, file in self.files.items():
            content = found.get(name)
            agreed[name] = file.borne_out(disks, content, kept)
            if not agreed[name]:
                rule = self._rule_broken(name, content)
                raise AssertionError(f"{rule}: {name} restores as {content}, against {file}")
        return agreed

    def _rule_broken(self, name, content):
        file, source = self.files[name], self.world.source.get(name)
        if any(fate.current == content for fate in file.fates):
            return "rule 1: a version is not kept"
        if source and content == source.content and any(file.may_have_rotted(source)):
            return "rule 1: rot has become current"
        return "rule 3: not the current version" if content is not None else "rule 2: lost"

    def _check_margin(self, places, margin, rule="rule 2", *, least=0, names=None):
        """Lose that many of the places, other ones each time."""
        disks = self.world.at_hand(places)
        known = {n: f for n, f in self.files.items() if f.is_known(disks) and n in (names or [n])}
        if not any(fate.current for file in known.values() for fate in file.fates):
            return
        choices = list(itertools.combinations(places, max(1, len(places) - (margin or 0))))
        left = choices[next(self._turns) % len(choices)]
        found = self.restore(left)
        for name, file in known.items():
            wanted = {fate.current for fate in file.fates}
            assert found.get(name) in wanted, (
                f"{rule}: {margin} places can be lost, but from {[each.name for each in left]} "
                f"{name} restores as {found.get(name)}, against {file}"
            )
        assert not found or (margin or 0) >= least, f"rule 2: the margin is {margin}, not {least}"

    def _begin(self, file, disks):
        if not file.is_known(disks) and file.ever:
            # This run cannot know what it follows, so no rule ranks it against the disks away.
            self.world.scrap_all_but(disks)
        file.begin(disks)

    def _finish(self, names, *, read_all):
        """An encode of these files has run to its end."""
        disks = self.world.at_hand()
        for name in names:
            self.files[name].good = disks - (set() if read_all else self.spoilt)
            self.files[name].keepers &= self.files[name].good
        agreed = self.check()
        for name in names:
            self.files[name].fates = agreed[name]

    def _other_tree(self):
        folder, contents = self.world.root / "other", {"a": b"theirs", "z": b"only theirs"}
        if not self._other:
            folder.mkdir()
            for name, content in contents.items():
                (folder / name).write_bytes(content)
            self._other = [self.world.root / f"other-{n}" for n in range(len(self.world.places))]
            assert succeeded(mojette_ecc.encode_tree(folder, self._other, *self.code, threads=1))
        return self._other, contents

    def _stored(self):
        return {n: f for n, f in self.files.items() if any(fate.stored for fate in f.fates)}

    def _is_safe(self, disks):
        return all(file.is_safe(disks) for file in self._stored().values())

    def _holds_something(self):
        return any(all(fate.current for fate in file.fates) for file in self.files.values())

    def _harm(self, place, which):
        shard = super()._harm(place, which)
        for file in self.files.values() if shard else ():
            file.harmed(self.world.disks[self._place(place)])
        return shard
