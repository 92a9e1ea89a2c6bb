"""Write a group's side-car file from its files."""

import errno
import os
import threading
from collections.abc import Callable, Sequence
from dataclasses import replace

from mojette_ecc import kernel
from mojette_ecc.backends.base import failure
from mojette_ecc.changes.judge import Stamp, is_untouched, stamp_of
from mojette_ecc.errors import MojetteError, StorageError
from mojette_ecc.gate.drafts import Draft
from mojette_ecc.gate.patches import Patcher
from mojette_ecc.kernel.interface import SECTOR
from mojette_ecc.shards import pipeline
from mojette_ecc.sidecar.format.catalog import Group
from mojette_ecc.sidecar.format.header import pack_header
from mojette_ecc.sidecar.format.layout import CHECK, PIECE, Stretch
from mojette_ecc.sidecar.reading import Effort, Reader, sign
from mojette_ecc.support.printing import printable
from mojette_ecc.support.sources import part_of

Sources = Sequence[tuple[str, int]]
"""Each file's path, and the time that it must still have once it has been read."""

_ZEROS = bytes(PIECE)


class RotError(StorageError):
    """A file differs from its digest, though its time says that nobody changed it."""

    def __init__(self, path: str) -> None:
        super().__init__(
            f"{printable(path)} differs from what was protected, but has the same time, so it is "
            "damaged. Its recovery data was kept: run mojette repair. If the change was meant, "
            "touch the file and protect it again."
        )


class DoubtError(StorageError):
    def __init__(self, path: str) -> None:
        super().__init__(
            f"{printable(path)} differs from what was protected, and its time proves nothing, as "
            "most files here have new times. Its recovery data was kept: run mojette repair. If "
            "the change was meant, touch the file and protect it again."
        )


class UnfitError(MojetteError):
    """These files of a group, by index, cannot be protected as they are."""

    def __init__(self, errors: dict[int, StorageError]) -> None:
        super().__init__("\n".join(map(str, errors.values())))
        self.errors = errors


def write_group(
    draft: Draft,
    group: Group,
    sources: Sources,
    body_of: Callable[[Group], bytes],
    effort: Effort,
) -> Group:
    """Fill the draft, and return the group with its digests, or raise UnfitError."""
    layout, active = group.layout, kernel.active()
    totals, lock = [0] * len(group.entries), threading.Lock()
    errors: dict[int, StorageError] = {}

    def read(reader: Reader, piece: Stretch, data: memoryview) -> None:
        path = sources[piece.file][0]
        try:
            if piece.file not in errors and reader.read(path, piece.start, data):
                raise OSError(errno.EIO, os.strerror(errno.EIO))
        except OSError as error:
            errors[piece.file] = failure("read", path, error)

    def write_band(band: int, scratch: pipeline.Scratch, gate: pipeline.Gate) -> None:
        sums, buffer = scratch.take("sums", layout.sums_bytes), scratch.take("data", PIECE)
        for start in range(0, len(sums), PIECE):
            sums[start : start + PIECE] = part_of(_ZEROS, 0, len(sums) - start)
        table = bytearray()
        with Reader() as reader:
            for piece in group.pieces(band):
                read(reader, piece, data := buffer[: piece.size])
                checks, part = sign(data, piece.start // SECTOR)
                active.spread(sums, layout.sheet, data, piece.point, False)
                if piece.slot is not None:
                    table += checks
                with lock:
                    totals[piece.file] += part
                effort.meter.add(piece.size)
        table = table.ljust(CHECK * layout.slots, b"\0") + sign(sums)[0]
        for offset, low, high in layout.sections(band):
            out.write(offset + layout.head, table)
            out.write(offset + layout.front_bytes, sums[low:high])

    try:
        out = Patcher.of(draft)
        try:
            pipeline.run(write_band, layout.bands, effort.threads, layout.sums_bytes + (4 << 20))
            group = _with_digests(group, sources, totals, errors)
            body = body_of(group)
            for offset in layout.header_offsets():
                out.write(offset, pack_header(offset, body))
        finally:
            out.close()
    except OSError as error:
        raise failure("write", draft.label, error) from error
    draft.finish()
    return group


def _with_digests(
    group: Group,
    sources: Sources,
    totals: list[int],
    errors: dict[int, StorageError],
) -> Group:
    entries = []
    for index, (entry, (path, mtime_ns)) in enumerate(zip(group.entries, sources, strict=True)):
        entries.append(entry._replace(digest=entry.shortened(totals[index])))
        try:
            status = os.stat(path)
        except OSError as error:
            errors.setdefault(index, failure("read", path, error))
            continue
        if not is_untouched(Stamp(entry.size, mtime_ns), stamp_of(status)):
            errors[index] = StorageError(f"{printable(path)} changed while it was being read")
        elif entry.digest not in (None, entries[-1].digest):
            errors.setdefault(index, RotError(path))
    if errors:
        raise UnfitError(errors)
    return replace(group, entries=tuple(entries))
