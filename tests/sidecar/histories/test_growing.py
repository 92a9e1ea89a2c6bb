"""Histories of a folder that gains albums between mishaps, under the oracle.

MOJETTE_HISTORIES says how many. Groups are tiny here, so that each run has old ones to choose from.
"""

import os
import random
import shutil

import pytest

import mojette_ecc
from mojette_ecc.sidecar.protect import grouping
from tests.sidecar.histories import custodian
from tests.snapshots import contents

HISTORIES = int(os.environ.get("MOJETTE_HISTORIES", 4))


class Collector(custodian.Custodian):
    def add_album(self, name, count, size):
        for number in range(count):
            path = self._root / name / str(self.random.getrandbits(32) + number)
            self._write(path, self.random.randbytes(size), self.times.now())

    def renew(self, trouble):
        before, result = self._run(mojette_ecc.protect, "", trouble, redundancy=1, renew=True)
        self._oracle.audit(before, protecting=True, finished=result is not None)

    def lose_album(self, name):
        """At 100%, half of the whole is promised, less what headers take of so small a whole."""
        before, album = contents(self._root), self._root / name
        if 3 * sum(map(len, contents(album).values())) <= sum(map(len, before.values())):
            shutil.rmtree(album)
            self.repair()
            assert before.items() <= contents(self._root).items(), f"{name} did not come back"


def invent(seed):
    rng, steps, albums = random.Random(seed), [("protect",)], []
    for _ in range(4):
        albums.append(f"{rng.randrange(2)}/{rng.randrange(3)}")
        trouble = rng.choice([None, ("kill", rng.randrange(25)), ("full", rng.randrange(30_000))])
        steps += [
            ("add_album", albums[-1], rng.randint(1, 5), rng.choice([700, 4096, 9000])),
            (rng.choice(["rot", "delete", "edit", "rename", "touch"]), rng.randrange(6)),
            rng.choice([("protect", "", trouble), ("protect", "rehearse"), ("renew", trouble)]),
            ("repair",),
            ("protect", "prune"),
            ("lose_album", rng.choice(albums)),
        ]
    return steps


@pytest.mark.parametrize("seed", range(HISTORIES))
def test_growth_gives_nothing_up_and_albums_come_back(seed, monkeypatch):
    monkeypatch.setattr(grouping, "_GROUP_WEIGHT", 64 << 10)
    monkeypatch.setattr(custodian, "Custodian", Collector)
    steps = invent(seed)
    try:
        custodian.live_through("folder", steps)
    except AssertionError as error:
        error.add_note(f"the steps: {steps}")
        raise
