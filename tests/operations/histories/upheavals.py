"""Random histories for the custodian. Each is a few episodes, and an episode is a list of steps.

The numbers come from a seed alone, so that a history is the same whatever the package's source is.
"""

import random

from tests.clocks import MOVES
from tests.operations.histories.custodian import CODES, Custodian

_EPISODES = 4
_CHANGES = "edit edit edit rot rot delete rename grow truncate touch backdate"
_MISHAPS = "empty destroy snapshot roll_back roll_back drop_shard ruin_shard reorder"
_TREE_FLAGS = ("", "", "", "prune", "prune", "check", "force", "force prune", "pack", "check prune")
_LOOSE_FLAGS = ("force", "force", "force", "force", "check", "force check")


def live_through(kind, layout, steps):
    custodian = Custodian(kind, layout)
    try:
        for step in steps:
            custodian.do(*step)
    finally:
        custodian.world.close()


def invent(kind, seed):
    """Returns a layout, and the steps."""
    author = _Author(kind, random.Random(f"{kind} {seed}"))
    layout, steps = author.layout, [("encode",)]
    # The first episodes take turns, so that even a few histories meet each on sound places.
    steps += author.episode(2 * seed + ("buckets" in kind))
    for _ in range(_EPISODES - 1):
        steps += author.episode()
    return layout, [*steps, ("start_over",)]


def shorten(kind, layout, steps):
    """The steps of a history that fails, less each that it fails without."""
    for position in reversed(range(len(steps))):
        fewer = steps[:position] + steps[position + 1 :]
        try:
            live_through(kind, layout, fewer)
        except AssertionError:
            steps = fewer
    return steps


class _Author:
    def __init__(self, kind, rng):
        self._rng, self._flags = rng, _LOOSE_FLAGS if "loose" in kind else _TREE_FLAGS
        self._places = rng.choice([2, 3, 3, 4, 4])
        self.layout = (*rng.choice(CODES[self._places]), self._places)

    def episode(self, turn=None):
        episodes = (
            self.ordinary_days,
            self.the_clock_goes_back,
            self.the_times_move,
            self.another_code_or_other_places,
            self.a_recode,
            self.a_disaster_and_off_site_disks,
            self.diverged_runs,
            self.a_full_place,
            self.a_disk_that_drops_what_it_is_given,
            self.a_reader_during_a_run,
        )
        return (self._rng.choice(episodes) if turn is None else episodes[turn % len(episodes)])()

    def ordinary_days(self):
        killed = self._maybe(("kill", self._rng.randrange(90)))
        steps = [*self._mishaps(), *self._changes(), self._encode(trouble=killed)]
        return [*steps, *self._mishaps(), self._upkeep()]

    def the_clock_goes_back(self):
        stale = self._some_places()
        steps = [("snapshot", place) for place in stale]
        steps += [("turn_clock_back", self._rng.choice([400, 4000])), *self._changes(1)]
        steps += [self._encode(), *(("roll_back", place) for place in stale)]
        return [*steps, self._upkeep()]

    def the_times_move(self):
        moves = [("retime", self._rng.choice([*MOVES, "copy"])) for _ in self._few(1, 2)]
        harm = (self._rng.choice(["rot", "rot", "grow"]), self._rng.randrange(4))
        steps = [*moves, harm, *self._changes(0, 1)]
        self._rng.shuffle(steps)
        return [*steps, self._encode(), *self._changes(0, 1), self._encode()]

    def another_code_or_other_places(self):
        steps = [("change_code", self._rng.randrange(3))]
        if self._maybe(True):
            self._places = self._rng.choice(list(CODES))
            steps = [("change_places", self._places), *steps[: self._rng.randrange(2)]]
        trouble = self._rng.choice([None, ("kill", self._rng.randrange(120)), self._full()])
        steps += [*self._changes(), ("encode", "force", trouble)]
        return [*steps, self._encode(), self._upkeep()]

    def a_recode(self):
        rng, stale = self._rng, self._maybe(self._rng.randrange(4))
        forgetful = ("forgetful", rng.randrange(4), rng.choice([1, 99]))
        trouble = rng.choice([None, None, ("kill", rng.randrange(200)), self._full(), forgetful])
        flags = " ".join(flag for flag in ("pack", "rehearse", "again") if self._maybe(True))
        self._places = rng.choice(list(CODES))
        steps = [*self._mishaps(), ("recode", self._places, rng.randrange(3), flags, trouble)]
        if stale is not None:
            steps = [("snapshot", stale), *steps, ("roll_back", stale)]
        return [*steps, self._upkeep(), *self._changes(), self._encode()]

    def a_disaster_and_off_site_disks(self):
        off_site, destroyed = self._some_places(), self._some_places()
        steps = [("snapshot", place) for place in off_site]
        for _ in self._few(1, 2):
            steps += [*self._changes(1), self._encode()]
        steps += [("destroy", place) for place in {*destroyed, *off_site}]
        for place in off_site:
            steps += [("roll_back", place), self._repair()]
        return [*steps, self._upkeep()]

    def diverged_runs(self):
        first = self._some_places()
        second = [place for place in range(self._places) if place not in first]
        away = self._rng.choice(["empty", "snapshot"])
        steps = [*((away, place) for place in second), *self._changes(1), self._encode()]
        steps += [*(("roll_back", place) for place in second), *(("empty", p) for p in first)]
        steps += [*self._changes(1), self._encode(), *(("roll_back", place) for place in first)]
        return [*steps, self._rng.choice([self._repair(), self._encode()]), self._upkeep()]

    def a_full_place(self):
        run = self._rng.choice([self._encode(self._full()), ("repair", "", self._full())])
        return [*self._mishaps(), *self._changes(1), run, self._upkeep(), self._encode()]

    def a_disk_that_drops_what_it_is_given(self):
        """Only a run that has something to remove can do harm."""
        steps, removing = [], [each for each in self._flags if "force" in each or "prune" in each]
        for how in ("fickle", "forgetful")[: self._rng.randint(1, 2)]:
            trouble = (how, self._rng.randrange(4), self._rng.choice([1, 2, 99]))
            steps += [*self._changes(0, 1), ("edit", self._rng.randrange(4))]
            steps += [("encode", self._rng.choice(removing), trouble), self._upkeep()]
        return steps

    def a_reader_during_a_run(self):
        reader, nth = self._rng.choice(["verify", "decode"]), self._rng.randrange(28)
        return [*self._changes(1), ("read_during_encode", reader, nth, self._encode()[1])]

    def _changes(self, least=0, most=3):
        verbs = _CHANGES.split()
        return [(self._rng.choice(verbs), self._rng.randrange(5)) for _ in self._few(least, most)]

    def _mishaps(self):
        steps = []
        for _ in self._few(0, 2):
            verb, place = self._rng.choice(_MISHAPS.split()), self._rng.randrange(4)
            steps.append(
                (verb, place, self._rng.randrange(12)) if "shard" in verb else (verb, place)
            )
        return steps

    def _encode(self, trouble=None):
        flags = f"{self._rng.choice(self._flags)} {self._maybe('rehearse') or ''}".strip()
        return ("encode", flags, trouble)

    def _repair(self):
        if self._rng.randrange(5):
            return ("repair", self._maybe("rehearse") or "")
        return ("repair", "", ("kill", self._rng.randrange(40)))

    def _upkeep(self):
        trouble = self._rng.choice([None, None, ("kill", self._rng.randrange(30)), self._full()])
        forget = ("forget", self._maybe("rehearse") or "", trouble)
        return self._rng.choice([self._repair(), self._repair(), ("verify",), forget])

    def _full(self):
        return ("full", self._rng.randrange(4), self._rng.choice([0, 300, 1000, 3000]))

    def _some_places(self):
        """At least one, and not all."""
        return self._rng.sample(range(self._places), self._rng.randrange(1, self._places))

    def _few(self, least, most):
        return range(self._rng.randint(least, most))

    def _maybe(self, value):
        return self._rng.choice([None, value])
