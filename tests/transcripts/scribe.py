"""Runs a story's commands, and writes down what each said, what it changed and what it cost."""

import os
import re
import shutil
import time
from collections import Counter, defaultdict
from contextlib import suppress
from json import JSONDecodeError
from pathlib import Path
from zlib import crc32

import pytest

import mojette_ecc
from mojette_ecc import MojetteError, Summary
from mojette_ecc.backends.local import LocalPlace
from mojette_ecc.gate.patches import InPlace
from mojette_ecc.gate.undo import read_record
from mojette_ecc.sidecar.reading import Reader
from mojette_ecc.sidecar.store.store import Store
from tests.operations.histories.disks import Disks
from tests.operations.histories.world import Killed, files_in
from tests.snapshots import UNDO_RECORD
from tests.transcripts.stage import Stage

_RANDOM_PARTS = {
    r"\.mojette-[0-9a-f]{16}-[0-9a-f]{12}\.draft": "DRAFT",
    r"\.mojette-[0-9a-f]{16}": ".ID",
    r"(?<=\d)-[0-9a-f]{16}": "",
    r"(?<=index\.\d)\.\d\.x3": "",
    r"\b[0-9a-f]{16}\b": "ID",
    r"\b[0-9a-f]{8}\b": "X",
}
_COSTS = {"listings": (LocalPlace, "list"), "shards opened": (LocalPlace, "source")}
_COSTS |= {"syncs": (LocalPlace, "sync"), "files hashed": (Reader, "digest")}
_COSTS |= {"on all cores": (os, "sched_getaffinity"), "waits": (time, "sleep")}
_COSTS |= {"reads": (Reader, "read"), "writes in place": (InPlace, "write")}
_COSTS |= {"lookups": (LocalPlace, "size")}


class Scribe(Stage):
    """The source is `src`. A command's words are flags, or `name=value`."""

    def __init__(self, patch):
        super().__init__(patch)
        self._places, self._code, self._data = ["A", "B"], (1, 1), "src"
        self._last_records = []

    def play(self, line, *, noted):
        """Returns what is to stand below this line."""
        verb, *words = line.split()
        if not hasattr(self, f"run_{verb}"):
            getattr(self, f"do_{verb}")(*words)
            return []
        options = {name: _value(value) for name, _, value in (w.partition("=") for w in words)}
        if not noted:
            with self.troubles():
                self._attempt(getattr(self, f"run_{verb}"), options)
            self._new_records()
            return []
        before, costs = self._look(), Counter()
        with pytest.MonkeyPatch.context() as patch:
            _count(patch, costs)
            with self.troubles():
                said = self._attempt(getattr(self, f"run_{verb}"), options)
        cost = ", ".join(f"{count} {what}" for what, count in sorted(costs.items()))
        lines = [*said, *_changes(before, self._look()), *self._new_records()]
        if cost and verb not in ("decode", "ls"):
            lines.append(f"cost: {cost}")
        return [_steady(each) for line in lines for each in line.splitlines()]

    def do_places(self, *places):
        self._places = list(places)

    def do_code(self, needed, spare):
        self._code = int(needed), int(spare)

    def do_data(self, path):
        """The folder or the file that the commands are given."""
        self._data = path

    def do_decode_to(self, folder):
        mojette_ecc.decode_tree(self._places, folder, threads=1)

    # The commands

    def run_encode(self, **options):
        encode = mojette_ecc.encode_tree if os.path.isdir(self._data) else mojette_ecc.encode_file
        return encode(self._data, self._places, *self._code, threads=1, **options)

    def run_recode(self, **options):
        return mojette_ecc.recode(self._places, None, *self._code, threads=1, **options)

    def run_protect(self, **options):
        return mojette_ecc.protect(self._data, **{"redundancy": 1, "threads": 1} | options)

    def run_repair(self, **options):
        return mojette_ecc.repair(self._target, threads=1, **options)

    def run_verify(self, **options):
        return mojette_ecc.verify(self._target, threads=1, **options)

    def run_forget(self, **options):
        return mojette_ecc.forget(self._target, **options)

    def run_decode(self, **options):
        try:
            mojette_ecc.decode_tree(self._places, "out", threads=1, **options)
            found = sorted((_steady(n), self._name(c)) for n, c in files_in("out").items())
            return [", ".join(f"{name} = {content}" for name, content in found) or "nothing"]
        finally:
            shutil.rmtree("out", ignore_errors=True)

    def run_ls(self, **options):
        return [
            f"{each.name} {self._moment(each.mtime_ns)} mode {each.mode:o}: {each.size} bytes, "
            f"{each.stored_bytes} stored as {each.needed}+{each.spare}"
            f"{' systematic' if each.systematic else ''} in {each.stripes}"
            for each in mojette_ecc.info(self._places, **options)
        ]

    @property
    def _target(self):
        return self._data if os.path.exists(f"{self._data}.mjp") else self._places

    # What they said

    def _attempt(self, command, options):
        try:
            result = command(**options)
        except MojetteError as error:
            return [f"{type(error).__name__}: {error}"]
        except Killed:
            return ["killed"]
        if isinstance(result, list):
            return result
        lines = list(_summarise(result)) if isinstance(result, Summary) else ["stored"]
        by_reason = defaultdict(list)
        for removal in result.removals:
            by_reason[removal.reason].append(removal.path)
        return lines + [f"{why}: {_together(paths)}" for why, paths in sorted(by_reason.items())]

    # What they did

    def _look(self):
        """Each file but those off site: its bytes, and what else is worth showing of it."""
        found = {}
        for folder, folders, files in os.walk("."):
            folders[:] = set(folders) - {"off-site"}
            for path in (os.path.normpath(f"{folder}/{name}") for name in files):
                content = b"" if os.path.islink(path) else Path(path).read_bytes()
                found[path] = content, self._about(path, content) + _access_to(path, 0o644)
            if access := _access_to(folder, 0o755) if folder != "." else "":
                found[f"{os.path.normpath(folder)}/"] = b"", access
        return found

    def _about(self, path, content):
        name = os.path.basename(path)
        if UNDO_RECORD.fullmatch(name):
            with suppress(MojetteError):
                return "".join(f" {start}-{end}" for start, end in read_record(path).spans)
        if name.startswith("group.") or name.endswith(".mjp"):
            return f" of {len(content)} bytes"
        if path.startswith("src/") and not name.startswith(".mojette-"):
            return f" = {self._name(content)} {self._moment(os.lstat(path).st_mtime_ns)}"
        return ""

    def _new_records(self):
        lines = list(self._manifests() if self._target is self._places else self._catalog())
        last, self._last_records = self._last_records, lines
        return [line for line in lines if line not in last]

    def _manifests(self):
        try:
            disks = Disks(self._places)
            manifest = disks.newest
        except JSONDecodeError:
            yield "a manifest with the forms of release 1.0"
            return
        if manifest:
            entries = []
            for entry in manifest.files:
                data = disks.data.get(entry["set_id"])
                content = data and data[entry.get("offset", 0) :][: entry.get("size", 0)]
                words = [entry["path"], "lost" if data is None else self._name(content)]
                words.append(self._moment(entry["mtime_ns"]))
                words += [f"mode {entry['mode']:o}"] if entry["mode"] != 0o644 else []
                words += [f"in {entry['pack']}"] if "pack" in entry else []
                words += (key for key in ("replaces", "removed", "doubt") if entry.get(key))
                entries.append(" ".join(words))
            dropped = "".join(f", drops {stem}" for stem in manifest.header.get("dropped", ()))
            yield f"manifest {manifest.header['generation']}{dropped}: {', '.join(entries)}"

    def _catalog(self):
        try:
            catalog = Store(f"{self._data}.mjp", os.path.isdir(f"{self._data}.mjp")).read()
        except MojetteError:
            return
        groups = []
        for group in catalog.groups:
            entries = []
            for entry in group.entries:
                words = [entry.path, self._moment(entry.mtime_ns)]
                words += [f"mode {entry.mode:o}"] if entry.mode != 0o644 else []
                entries.append(" ".join([*words, "former"] if entry.former else words))
            groups.append(f"[{', '.join(entries)}]")
        yield f"groups: {' '.join(sorted(groups))}"
        folders = [f"{path or '.'} {mode:o}" for path, mode in catalog.folders.items()]
        if folders not in ([], [". 755"]):
            yield f"folders: {', '.join(folders)}"

    def _name(self, content):
        return self.contents.get(
            content, f"{len(content)} other bytes, crc {crc32(content) % 1000}"
        )

    def _moment(self, mtime_ns):
        return self.moments.get(mtime_ns, "another time")


def _access_to(path, usual):
    status = os.lstat(path)
    mode = "" if status.st_mode & 0o777 == usual else f" mode {status.st_mode & 0o777:o}"
    if (status.st_uid, status.st_gid) == (os.geteuid(), os.getegid()):
        return mode
    return f"{mode} owner {status.st_uid}:{status.st_gid}"


def _value(text):
    if not text:
        return True
    return int(text) if text.isdigit() else text


def _count(patch, costs):
    def wrap(real, what):
        def call(*arguments, **options):
            costs[what] += 1
            return real(*arguments, **options)

        return call

    def open_(path, flags, *mode, real=os.open, **options):
        if not flags & os.O_CREAT and "/src/" in str(path) and ".mjp" not in str(path):
            costs["sources opened"] += 1
        return real(path, flags, *mode, **options)

    for what, (owner, name) in _COSTS.items():
        patch.setattr(owner, name, wrap(getattr(owner, name), what))
    patch.setattr(os, "open", open_)


def _summarise(summary):
    counts = ", ".join(f"{count} {status}" for status, count in sorted(summary.counts.items()))
    margin = "" if summary.spare_places is None else f"; margin {summary.spare_places}"
    yield f"{summary.status}: {counts or 'nothing'}{margin}"
    for each in summary.failures:
        yield f"{each.path or 'all'} ({each.kind}): {each.message}"
    for report in summary.reports:
        yield from (f"{report.info.name}: {note}" for note in report.notes)
    yield from (f"note: {note}" for note in summary.notes)


def _changes(before, after):
    gone = [path for path in before if path not in after]
    new = [path + after[path][1] for path in after if path not in before]
    changed = [
        path + after[path][1] for path in after if before.get(path, after[path]) != after[path]
    ]
    for sign, paths in {"-": gone, "+": new, "~": changed}.items():
        if paths:
            yield f"{sign} {_together(paths)}"


def _together(paths):
    """The shards of one set are named once, with the places that they lie in."""
    places = defaultdict(list)
    for path in map(_steady, paths):
        place, name = (path[0], path[2:]) if re.match(r"[A-Z]/", path) else ("", path)
        places[re.sub(r"\.\d\d(?=\.|$| )", "", name.replace("mojette-", ""))].append(place)
    return ", ".join(
        f"{''.join(sorted(at))}/{name}" if any(at) else name + (f" x{len(at)}" if at[1:] else "")
        for name, at in sorted(places.items())
    )


def _steady(text):
    text = text.replace(os.getcwd() + "/", "")
    for pattern, steady in _RANDOM_PARTS.items():
        text = re.sub(pattern, steady, text)
    return text
