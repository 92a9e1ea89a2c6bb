"""What some disks hold, read by docs/format.md and docs/tree-format.md alone.

Nothing here comes from the package. Shards are grouped by their tags, whatever they are called.
"""

import json
import os
import re
import zlib
from collections import defaultdict
from functools import lru_cache
from typing import NamedTuple

from tests.frozen import minimal_reader

_PACKED_FILE = re.compile(rb"\x89MJP(.{4})(\{[^\n]*\})\n", re.DOTALL)
_SUBSTITUTE_MARK = re.compile(r"~~[0-9a-f]{16}")


class Shard(NamedTuple):
    disk: str
    path: str
    folder: str
    set_id: str
    number: int
    needed: int
    total: int
    blob: bytes

    @property
    def is_kept(self):
        return self.path.endswith(".kept")


class Stored(NamedTuple):
    """One version of one file."""

    path: str
    content: bytes


class Manifest(NamedTuple):
    set_id: str
    date: int
    header: dict
    files: list[dict]
    """Their entries. That of a packed file is given the id of its pack's set."""


class Disks:
    """`originals` maps spoilt shards to what they were, to see the disks as a listing does."""

    def __init__(self, folders, originals=None):
        self.files, self.sets = {}, defaultdict(list)
        for folder in map(str, folders):
            for path, blob in _files_in(folder).items():
                self.files[path] = blob
                if path.endswith((".mjt", ".kept")):
                    self._add(folder, path, (originals or {}).get(blob, blob))
        self.data, self.times, self.manifests = {}, {}, []
        self.versions = defaultdict(set)
        """Each version that these disks restore, and the sets that hold it."""
        self.own = {}
        """The version in each set that holds a single file."""
        for set_id, shards in self.sets.items():
            # Fewer than the needed shards can give a tiny file by luck, which nothing promises.
            enough = self.survives(set_id, lost_disks=())
            if restored := enough and _restore(frozenset(shard.blob for shard in shards)):
                self._take_in(set_id, shards, *restored)
        self.manifests.sort(key=lambda manifest: (manifest.date, manifest.set_id))

    @property
    def contents(self):
        return {version.content for version in self.versions}

    @property
    def newest(self):
        """The manifest that counts, if there is one."""
        live = [each for each in self.manifests if not self.is_kept(each.set_id)]
        return live[-1] if live else None

    @property
    def trees(self):
        marks = (blob for path, blob in self.files.items() if path.endswith(".mojette-tree"))
        ids = {each.header["id"] for each in self.manifests if not self.is_kept(each.set_id)}
        return ids | {mark.decode().strip() for mark in marks if mark}

    def is_kept(self, set_id):
        return any(shard.is_kept for shard in self.sets.get(set_id, ()))

    def is_whole(self, set_id):
        shards = self.sets.get(set_id)
        return bool(shards) and len({shard.number for shard in shards}) == shards[0].total

    def survives(self, set_id, lost_disks):
        left = [shard for shard in self.sets.get(set_id, ()) if shard.disk not in lost_disks]
        return bool(left) and len({shard.number for shard in left}) >= left[0].needed

    def _add(self, disk, path, blob):
        # Any other name that ends in .kept is of something that was set aside, and is no shard.
        if (tag := _tag(blob)) and path.endswith((".mjt", f".{tag[0][:8]}.kept")):
            folder = os.path.dirname(path)[len(disk) + 1 :].replace(os.sep, "/")
            folder = _SUBSTITUTE_MARK.sub("", folder)
            self.sets[tag[0]].append(Shard(disk, path, folder, *tag, blob))

    def _take_in(self, set_id, shards, data, description):
        self.data[set_id], self.times[set_id] = data, description.mtime_ns
        if description.name is None:
            return  # It is spoilt in every shard.
        name = description.name.decode()
        if name == "mojette-manifest":
            self.manifests.append(Manifest(set_id, description.mtime_ns, *_parse(data)))
        elif name == "mojette-pack":
            for version in _unpack(data):
                self.versions[version].add(set_id)
        else:
            for folder in {shard.folder for shard in shards}:
                self.own[set_id] = Stored(f"{folder}/{name}".lstrip("/"), data)
                self.versions[self.own[set_id]].add(set_id)


def _files_in(folder):
    found = {}
    for outer, _, names in os.walk(folder):
        for name in names:
            with open(outer + os.sep + name, "rb", buffering=0) as file:
                found[file.name] = file.read()
    return found


@lru_cache(4096)
def _tag(blob):
    for record, number, _, _ in minimal_reader.sectors(blob):
        return record.set_id.hex(), number, record.k, record.k + record.spare
    return None


@lru_cache(4096)
def _restore(blobs):
    try:
        return minimal_reader.read(blobs)
    except minimal_reader.UnreadableError:
        return None


@lru_cache(256)
def _parse(manifest):
    first, _, rest = manifest.partition(b"\n")
    header = json.loads(first)
    lines = (zlib.decompress(rest) if header["mojette_tree"] >= 2 else rest).splitlines()
    entries = [json.loads(line) for line in lines]
    packs = {entry["pack"]: entry["set_id"] for entry in entries if entry["kind"] == "pack"}
    files = [entry for entry in entries if entry["kind"] == "file"]
    for entry in files:
        if "pack" in entry:
            entry["set_id"] = packs[entry["pack"]]
    return header, files


def _unpack(pack):
    for found in _PACKED_FILE.finditer(pack):
        if int.from_bytes(found[1], "little") == found.start():
            entry = json.loads(found[2])
            yield Stored(entry["path"], pack[found.end() :][: entry.get("size", 0)])
