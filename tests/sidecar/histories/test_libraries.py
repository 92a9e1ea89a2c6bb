"""Histories of a library that grows, and whose files are renamed, copied and linked.

In each round the owner tidies up, and then one file is harmed. Repair must undo the harm and leave
the tidying alone. MOJETTE_HISTORIES says how many there are.
"""

import itertools
import os
import random
import shutil
from pathlib import Path

import pytest

from mojette_ecc import protect, repair, verify
from tests.sidecar.harm import put, rot
from tests.snapshots import contents

HISTORIES = int(os.environ.get("MOJETTE_HISTORIES", 12))
ROUNDS = 5
SIZES = (17_000, 17_000, 20_480, 23_456)


class Owner:
    def __init__(self, seed):
        self.rng, self._names = random.Random(seed), itertools.count()

    def files(self, folder="d"):
        return sorted(path for path in Path(folder).rglob("*") if path.is_file())

    def album(self):
        return self.rng.choice(sorted({path.parent for path in self.files()}))

    def free_path(self):
        return self.album() / f"n{next(self._names)}"

    def add_album(self):
        album = f"d/album{next(self._names)}"
        for number in range(4):
            put(f"{album}/{number}", self.rng.randbytes(self.rng.choice(SIZES)))

    def rename(self):
        self.rng.choice(self.files()).rename(self.free_path())

    def respell(self):
        path = self.rng.choice(self.files())
        path.rename(path.with_name(path.name.swapcase()))

    def swap(self):
        a, b = self.rng.sample(self.files(), 2)
        a.rename("aside"), b.rename(a), os.rename("aside", b)

    def renumber(self):
        paths = self.files(self.album())
        for old, new in zip(paths, [self.free_path(), *paths], strict=False):
            old.rename(new)

    def rename_album(self):
        self.album().rename(f"d/album{next(self._names)}")

    def link(self):
        os.link(self.rng.choice(self.files()), self.free_path())

    def copy(self):
        shutil.copy2(self.rng.choice(self.files()), self.free_path())


# A file is respelt as its copy is deleted. A link goes missing as its file turns out to be
# another name of a third.
RARE_SEEDS = (108, 273)


@pytest.mark.parametrize("seed", sorted({*range(HISTORIES), *RARE_SEEDS}))
def test_repair_undoes_the_harm_and_leaves_the_tidying_alone(seed):
    owner = Owner(seed)
    rng = owner.rng
    owner.add_album(), owner.add_album()
    for _ in range(ROUNDS):
        for step in rng.sample([owner.add_album, owner.link, owner.copy], 2):
            step()
        assert protect("d", redundancy=0.5).failures == ()
        assert verify("d").counts.keys() == {"intact"}

        moves = [owner.rename, owner.respell, owner.swap, owner.renumber, owner.rename_album]
        for move in rng.choices(moves, k=rng.randrange(4)):
            move()
        right, victim = contents("d"), rng.choice(owner.files())
        if is_deleted := rng.random() < 0.5:
            victim.unlink()
        else:
            rot(victim, rng.randrange(min(SIZES)))
        harmed = contents("d")
        if rng.random() < 0.5:
            protect("d")

        assert repair("d").status == "repaired"
        found = contents("d")
        if is_deleted:
            # The name that it had last may never have been recorded.
            assert harmed.items() <= found.items()
            assert sorted(found.values()) == sorted(right.values())
        else:
            assert found == right
