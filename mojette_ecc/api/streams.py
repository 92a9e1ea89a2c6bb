"""The library on binary streams. Wherever shards are read, buffers serve as well."""

from collections.abc import Callable, Iterable, Sequence
from contextlib import ExitStack, closing, suppress
from dataclasses import replace
from functools import partial

from mojette_ecc.codec.geometry import Code
from mojette_ecc.errors import UsageError
from mojette_ecc.format.description import Description
from mojette_ecc.reports.sets import Progress, Report, SetInfo
from mojette_ecc.shards.decode import Reading, decode_to_sink
from mojette_ecc.shards.encode import encode_to_sinks
from mojette_ecc.shards.select import only_set
from mojette_ecc.shards.tally import refusal
from mojette_ecc.shards.verify import verify_set
from mojette_ecc.support.sources import (
    Buffer,
    Bytes,
    Readable,
    Writable,
    as_sources,
    binary,
    write_fully,
)

_SPOOL_BYTES = 4 << 20


def encode_stream(
    source: Readable,
    sinks: Sequence[Writable],
    needed: int = 4,
    spare: int = 2,
    *,
    systematic: bool = False,
    name: str = "",
    threads: int | None = None,
    progress: Progress | None = None,
) -> SetInfo:
    """Encode the rest of `source` into one sink for each shard. Nothing needs to seek."""
    code = Code(needed, spare, systematic)
    if len(sinks) != code.shards or len(set(map(id, sinks))) != code.shards:
        raise UsageError(f"{code.shards} shards need {code.shards} different sinks")
    return encode_to_sinks(
        binary(source),
        [binary(sink) for sink in sinks],
        code,
        Description(name),
        threads=threads,
        progress=progress,
    )


def decode_stream(
    shards: Iterable[Buffer],
    sink: Writable,
    *,
    start: int = 0,
    end: int | None = None,
    salvage: bool = False,
    ignore_checksums: bool = False,
    threads: int | None = None,
    progress: Progress | None = None,
) -> Report:
    """Write the data, or its bytes from `start` up to `end`, to the sink.

    After a RestoreError the sink holds a correct first part. With `salvage`, bytes that cannot be
    restored become zeros instead, and the report lists them.
    """
    reading = Reading(start, end, salvage, not ignore_checksums, threads, progress)
    return decode_to_sink(only_set(as_sources(shards)), binary(sink), reading).report()


def verify_streams(
    shards: Iterable[Buffer], *, threads: int | None = None, progress: Progress | None = None
) -> Report:
    """Read every byte of one set's shards, and report what is wrong."""
    return verify_set(only_set(as_sources(shards)), threads=threads, progress=progress).report


def repair_streams(
    shards: Iterable[Buffer],
    sink_for: Callable[[int], Writable],
    *,
    only: Iterable[int] | None = None,
    threads: int | None = None,
    progress: Progress | None = None,
) -> Report:
    """Write each damaged or missing shard to `sink_for(its number)`. If the set is lost, none.

    With `only`, write just those shards, and read no more than `needed` of the others while they
    are intact. They are written as they are made, so a lost stripe raises RestoreError.
    """
    shard_set = only_set(as_sources(shards))
    verify = partial(verify_set, shard_set, threads=threads, progress=progress)

    def rebuild(wanted: list[int]) -> Report:
        report = verify(only=wanted, sink_for=lambda shard, _: binary(sink_for(shard))).report
        if report.status == "lost":
            raise refusal(shard_set)
        return report

    if only is not None:
        wanted = _shard_numbers(only, shard_set.layout.code.shards)
        return _repaired(rebuild(wanted), wanted)
    with ExitStack() as stack:
        # Only the last stripe shows that the set is not lost, so until then the shards wait here.
        spools: dict[int, _Spool] = {}

        def spool_for(shard: int, _: object) -> Writable | None:
            if shard in spools:
                return None
            return spools.setdefault(shard, stack.enter_context(closing(_Spool())))

        verdict = verify(sink_for=spool_for)
        if verdict.report.status != "repairable":
            return verdict.report
        wanted = sorted({*verdict.to_rebuild, *(shard for shard, _ in verdict.unreached)})
        if all(shard in spools and spools[shard].whole for shard in wanted):
            for shard in wanted:
                spools[shard].pour(binary(sink_for(shard)))
        else:
            rebuild(wanted)
    return _repaired(verdict.report, wanted)


def _shard_numbers(only: Iterable[int], count: int) -> list[int]:
    numbers = list(only) if isinstance(only, Iterable) else []
    if not numbers or not all(hasattr(n, "__index__") and 0 <= n < count for n in numbers):
        raise UsageError(f"only must list shard numbers from 0 to {count - 1}, not {only!r}")
    return sorted(set(map(int, numbers)))


def _repaired(report: Report, shards: list[int]) -> Report:
    return replace(report, status="repaired", written=tuple(f"shard {s}" for s in shards))


class _Spool:
    """A shard in memory, or if it is large in a temporary file. A full disk is no error here."""

    borrows = True

    def __init__(self) -> None:
        import tempfile

        self._file = tempfile.SpooledTemporaryFile(_SPOOL_BYTES)  # noqa: SIM115
        self.whole = True

    def write(self, data: Bytes) -> int:
        try:
            if self.whole:
                self._file.write(data)
                self._file.flush()
        except OSError:
            self.close()
        return len(data)

    def pour(self, sink: Writable) -> None:
        self._file.seek(0)
        while chunk := self._file.read(1 << 20):
            write_fully(sink, chunk)

    def close(self) -> None:
        self.whole = False
        with suppress(OSError):
            self._file.close()
