"""Ask the disk, before and after each command, what a side-car restores and what the user has.

A version leaves the side-car only if a run met an edit of it and has protected that, or if
`--prune` covered it. A byte leaves the user's files only if it is kept, or `--undo` brings it back.
"""

import os
from collections import defaultdict
from functools import lru_cache
from typing import NamedTuple

from tests.frozen import minimal_reader, sidecar_reader

digest = lru_cache(1024)(sidecar_reader.digest)


class Seen(NamedTuple):
    content: bytes
    mtime: int


class View(NamedTuple):
    files: dict
    """The user's: a Seen for each path."""
    records: dict
    """What the latest catalog protects: a Member for each path."""
    held: dict
    """The digest of each version that some group file gives back, and its path."""


class Oracle:
    def __init__(self, data, sidecar, times):
        self._data, self._sidecar, self._times = data, sidecar, times
        self._released, self._edits = set(), defaultdict(set)
        self._promised = set()

    def look(self):
        files, parts = self._files(), self._parts()
        catalogs = [sidecar_reader.groups_in(catalog) for catalog in self._catalogs(parts)]
        groups = [group for catalog in catalogs for group in catalog]
        members = [each for group in (catalogs or [[]])[-1] for each in group.members]
        known, held = frozenset(seen.content for seen in files.values()), {}
        for blob in parts.values():
            body = sidecar_reader.header_body(blob)
            for group in {g for g in groups if g.id == body or not self._sidecar.is_dir()}:
                found = _restore(group, blob, known)
                held |= {m.digest: m.path for m in group.members if m.digest in found}
        return View(files, {each.path: each for each in members if not each.former}, held)

    def audit(self, before, *, protecting=False, prune=False, finished=True):
        after = self.look()
        if protecting:
            assert after.files == before.files, "protect has changed the user's files"
            self._note_protect(before, prune)
        recorded = {member.digest for member in after.records.values()}
        if protecting and finished:
            self._promised |= recorded
            self._released -= recorded
        gone = (before.held.keys() & self._promised) - after.held.keys()
        if protecting:
            gone |= {member.digest for member in before.records.values()} - recorded
        else:
            # What a repair took out of a file is in its undo record, and the custodian checks that.
            had, has = (
                {digest(seen.content) for seen in v.files.values()} for v in (before, after)
            )
            gone -= had - has
        paths = before.held | {member.digest: path for path, member in before.records.items()}
        for version in gone:
            assert self._may_go(version, recorded), f"the side-car has given up {paths[version]}"
        return after

    def _note_protect(self, before, prune):
        files, records = before.files, before.records
        retimed = sum(
            bool(each.size) and each.mtime != files[path].mtime
            for path, each in records.items()
            if path in files and digest(files[path].content) == each.digest
        )
        was_copied = 2 * retimed > max(len(files), len(records))
        contents = {path: digest(seen.content) for path, seen in files.items()}
        moved = {each.digest for path, each in records.items() if contents.get(path) != each.digest}
        for path, member in records.items():
            seen = files.get(path)
            # A file that another was renamed over is as missing as one that was deleted.
            is_ousted = contents.get(path) in moved and member.digest not in contents.values()
            if prune and (seen is None or not seen.content or is_ousted):
                self._released.add(member.digest)
            if seen and seen.content and not self._is_in_doubt(member, seen, was_copied):
                self._edits[member.digest].add(digest(seen.content))

    def _is_in_doubt(self, member, seen, was_copied):
        unproven = was_copied and len(seen.content) == member.size
        return unproven or self._times.is_one_moment(member.mtime, seen.mtime)

    def _may_go(self, version, recorded):
        """Asked for, or superseded by a version that is on record or may itself go."""
        found, waiting = set(), [version]
        while waiting:
            if (each := waiting.pop()) not in found:
                found.add(each)
                waiting += self._edits[each]
        return bool(found & self._released or (found - {version}) & recorded)

    def _files(self):
        if not self._data.is_dir():
            paths = {"data": self._data} if self._data.exists() else {}
            paths |= {path.name: path for path in self._data.parent.glob("*.mojette-changed*")}
        else:
            paths = {p.relative_to(self._data).as_posix(): p for p in self._data.rglob("[!.]*")}
        files = {name: path for name, path in paths.items() if _is_users_file(path)}
        return {n: Seen(path.read_bytes(), path.stat().st_mtime_ns) for n, path in files.items()}

    def _parts(self):
        paths = self._sidecar.rglob("*") if self._sidecar.is_dir() else [self._sidecar]
        return {path: path.read_bytes() for path in paths if path.is_file()}

    def _catalogs(self, parts):
        """The oldest first."""
        if not self._sidecar.is_dir():
            return list(filter(None, map(sidecar_reader.header_body, parts.values())))
        generations = defaultdict(set)
        for path, blob in parts.items():
            if path.name.startswith("index.") and path.parent == self._sidecar:
                generations[int(path.name.split(os.extsep)[1])].add(blob)
        found = (_decode(frozenset(generations[number])) for number in sorted(generations))
        return list(filter(None, found))


def _is_users_file(path):
    """A killed repair can leave a file with a second name, by which it was about to keep it."""
    stem, mark, _ = path.name.rpartition(".mojette-changed")
    is_second_name = mark and path.with_name(stem).exists() and path.with_name(stem).samefile(path)
    return path.is_file() and not is_second_name


@lru_cache(256)
def _decode(shards):
    try:
        return minimal_reader.read(shards)[0]
    except minimal_reader.UnreadableError:
        return None


@lru_cache(256)
def _restore(group, blob, contents):
    return sidecar_reader.restore(group, blob, {digest(each): each for each in contents})
