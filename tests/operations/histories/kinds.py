"""The operator of a tree, packed or not, and that of loose sets."""

import io
from contextlib import suppress
from functools import partial

import mojette_ecc
from mojette_ecc import MojetteError, UsageError
from tests.operations.histories.hands import attempt
from tests.operations.histories.model import Fate, Version, after_encode
from tests.operations.histories.operators import Operator
from tests.operations.histories.oracle import Request
from tests.systems import WINDOWS

KINDS = ("loose", "tree", "packed", "loose buckets", "tree buckets", "packed buckets")
if not WINDOWS:  # Its disk cannot hold the source.
    KINDS += ("tree exfat",)
LAYOUTS = ((2, 1, 3), (1, 1, 2), (2, 2, 4), (4, 2, 3), (1, 2, 3))
"""Needed shards, spare shards and places."""


def play(kind, layout, steps):
    """A history as data: each step is the name of a method, and its arguments."""
    operator = hire(kind, layout)
    try:
        for step in steps:
            operator.do(*step)
    finally:
        operator.world.close()


def hire(kind, layout):
    if "exfat" in kind:
        return ExfatOperator(layout)
    if "loose" in kind:
        return LooseOperator(layout, "buckets" in kind)
    return TreeOperator(layout, "buckets" in kind, "packed" in kind)


class TreeOperator(Operator):
    names = ("a", "d/b", "d/c", ".DS_Store")

    def __init__(self, layout, buckets, pack):
        super().__init__(layout, buckets)
        self._pack = pack

    def restore(self, places):
        return self._restore_tree(places)

    def restore_kept(self, places):
        return set(self._restore_tree(places, kept=True).values())

    def encode(self, flags="", kill=None):
        world, disks, flags = self.world, self.world.at_hand(), flags.split()
        force, prune, check = ("force" in flags), ("prune" in flags), ("check" in flags)
        exclude = ["d"] * ("exclude" in flags)
        source = {n: v for n, v in world.source.items() if not (exclude and n.startswith("d/"))}
        known = all(file.is_known(disks) for file in self.files.values())
        safe, pack = self._is_safe(disks), self._pack or "pack" in flags
        how = {"force": force, "prune": prune, "check": check, "exclude": exclude, "pack": pack}
        request = Request("encode", world.places, source, prune)
        result = self.audited(request, self._encode, kill=kill, **how)
        if isinstance(result, MojetteError):
            excused = isinstance(result, UsageError) and not force and not (known and world.source)
            assert excused, f"rule 3: encode is refused: {result}"
            self.check()
            return

        for name, file in self.files.items():
            self._begin(file, disks)
            file.ever |= {source[name]} if name in source else set()
        lost = {each.path for each in result.failures if each.kind == "lost"} if result else ()
        for name in source:
            self.files[name].recall(source[name], lost=name in lost)
            safe &= name not in lost or bool(self.files[name].good)
        rot = {name: self.files[name].may_have_rotted(source[name]) for name in source}
        named = {failure.path for failure in result.failures} if result else set()
        assert named <= {n for n in rot if any(rot[n]) and not force}, f"rule 2: {result}"
        if result and check and not force:
            assert named >= {n for n in rot if all(rot[n])}, "rule 1: check does not name the rot"
        confirmed = force and prune and not world.source
        after = after_encode(
            self.files, source, force=force, prune=prune and not named, confirmed=confirmed
        )
        through = result is not None and (safe or not named)
        for name, file in self.files.items():
            if not file.is_safe(disks):
                # What has left the source was already beyond these disks.
                after[name] = file.fade(after[name])
            file.fates = after[name] if through else file.fates | after[name]
        if not through:
            self.check()
            return
        if not named and (check or not disks & self.spoilt):
            self._vouch(disks, result.spare_places)
        self._finish(self.names, read_all=check)

    def _vouch(self, disks, margin):
        for file in self.files.values():
            file.good = set(disks)
        self._check_margin(self.world.places, margin, least=len(disks) - self.need)

    def _encode(self, places, **how):
        return mojette_ecc.encode_tree(self.world.folder, places, *self.code, threads=1, **how)

    def _encode_blindly(self, places, **how):
        return [attempt(self._encode, places, **how)]

    def _encode_into_other(self, places):
        result = attempt(self._encode, places)
        assert isinstance(result, UsageError), f"rule 3: another tree is taken over: {result}"


class ExfatOperator(TreeOperator):
    """Its places ignore case and forbid `?`. Renaming its second file renames a folder by case."""

    names = ("a?", "d/b", "D/b", ".DS_Store")

    def __init__(self, layout):
        super().__init__(layout, buckets=False, pack=False)
        self.world.use_exfat()


class LooseOperator(Operator):
    names = ("a", "b")
    is_tree = False

    def repair(self, kill=None, without=None):
        if without is not None and len(self.world.places) == 2:
            # A set that is whole in one place, beside an older one in another, is byte for byte
            # what two separate encodes leave. No reader can tell that the older is merely stale.
            self.world.scrap_all_but(self.world.at_hand([self._place(without + 1)]))
        super().repair(kill, without)

    def restore(self, places):
        stored = (name for name in self.names if self.files[name].ever)
        found = {name: self._restore_set(name, places=places) for name in stored}
        return {name: content for name, content in found.items() if content is not None}

    def restore_kept(self, places):
        with suppress(MojetteError):
            kept = mojette_ecc.info(places, kept=True)
            return {self._restore_set(each.set_id, True, places) for each in kept}
        return set()

    def encode(self, flags="", kill=None):
        """Each file by itself, up to the first that is killed. "pipe" is a writer that failed."""
        flags = flags.split()
        sources = {"a": Version(b"", None)} if "pipe" in flags else self.world.source
        for name, source in sorted(sources.items())[: 1 if "exclude" in flags else None]:
            if not self._encode_one(name, source, "force" in flags, "check" in flags, kill):
                break

    def _encode_one(self, name, source, force, check, kill):
        world, file, disks = self.world, self.files[name], self.world.at_hand()
        given = io.BytesIO(source.content) if source.mtime is None else world.folder / name
        how = {"name": name, "force": force, "check": check, "threads": 1}
        for place in world.places if force else ():
            # An old disk with a whole set passes for a copy, unless that set is replaced there.
            fine = (None, self._whole_set(place, name))
            world.scrap(place, lambda disk, fine=fine: self._whole_set(disk, name) not in fine)
        how["needed"], how["spare"] = self.code
        request = Request("encode", world.places, {name: source})
        result = self.audited(request, partial(mojette_ecc.encode_file, given), kill=kill, **how)
        if isinstance(result, UsageError):
            assert not force, f"rule 3: encode is refused: {result}"
            self.check()
            return True
        self._begin(file, disks)
        file.ever.add(source)
        rot = file.may_have_rotted(source)
        named = {place: len([*place.glob(f"{name}.??.mjt")]) for place in world.places}
        if result is None and any(named.values()) and not any(fate.stored for fate in file.fates):
            # A first encode that is killed as it names its shards leaves part of a set, and a
            # loose set has no manifest to say that it never was whole.
            share = sum(self.code) // len(world.places)
            file.good -= {world.disks[place] for place in named if named[place] < share}
        if isinstance(result, MojetteError):
            assert any(rot) and not force, f"rule 2: {result}"
        elif result is not None:
            assert force or not all(rot), "rule 1: the rot is not named"
            file.fates = {fate.given(source, True) for fate in file.fates}
            file.good = set(disks)
            self._check_margin(world.places, len(disks) - self.need, names=[name])
            self._finish([name], read_all=True)
            return True
        elif force or check:
            file.fates |= {fate.given(source, force) for fate in file.fates}
        elif any(fate.stored is None for fate in file.fates) or not file.is_safe(disks):
            file.fates.add(Fate(source))
        self.check()
        return result is not None

    def _whole_set(self, disk, name):
        shards = [path.read_bytes() for path in sorted(disk.glob(f"{name}.??.mjt"))]
        return shards if len(shards) == sum(self.code) else None

    def _encode_blindly(self, places, **how):
        paths = (self.world.folder / name for name in self.world.source)
        return [attempt(mojette_ecc.encode_file, path, places, *self.code, **how) for path in paths]

    def _encode_into_other(self, places):
        """Only a tree's encode claims its places."""
