"""The library on binary streams. Wherever shards are read, buffers serve as well."""

from collections.abc import Callable, Iterable, Sequence
from contextlib import ExitStack, closing, suppress
from dataclasses import replace
from functools import partial

from mojette_ecc.api.given import FewestShards, given_set, shard_numbers
from mojette_ecc.codec.geometry import Code
from mojette_ecc.errors import UsageError
from mojette_ecc.format.description import Description
from mojette_ecc.reports.sets import Progress, Report, SetInfo
from mojette_ecc.shards.decode import Reading, decode_to_sink
from mojette_ecc.shards.encode import encode_to_sinks
from mojette_ecc.shards.tally import refusal
from mojette_ecc.shards.verify import verify_set
from mojette_ecc.support.arguments import Buffer, as_list
from mojette_ecc.support.sources import (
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
    stripe_size: int | None = None,
    threads: int | None = None,
    progress: Progress | None = None,
) -> SetInfo:
    """Encode the rest of `source` into one sink for each shard. Nothing needs to seek."""
    code = Code(needed, spare, systematic)
    sinks = [binary(sink, "write") for sink in as_list(sinks, "sinks")]
    if len(sinks) != code.shards or len(set(map(id, sinks))) != code.shards:
        raise UsageError(f"{code.shards} shards need {code.shards} different sinks")
    _refuse_as_both(source, sinks)
    return encode_to_sinks(
        binary(source, "read"),
        sinks,
        code,
        Description(name),
        stripe_size=stripe_size,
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
    restored become zeros instead, and the report lists them. A range is read from the first
    `needed` streams, and from the others only if those are damaged.
    """
    reading = Reading(start, end, salvage, not ignore_checksums, threads, progress)
    binary(sink, "write")
    if isinstance(shards, list | tuple):
        _refuse_as_both(sink, shards)
        if (reading.start, reading.end) != (0, None) and not (salvage or ignore_checksums):
            fewest = FewestShards(shards)
            return fewest.amend(decode_to_sink(fewest.set, sink, reading).report())
    return decode_to_sink(given_set(as_sources(shards)), sink, reading).report()


def verify_streams(
    shards: Iterable[Buffer], *, threads: int | None = None, progress: Progress | None = None
) -> Report:
    """Read every byte of one set's shards, and report what is wrong."""
    return verify_set(given_set(as_sources(shards)), threads=threads, progress=progress).report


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
    if not callable(sink_for):
        raise UsageError(f"sink_for must be a function, not {type(sink_for).__name__}")
    shard_set = given_set(as_sources(shards))
    verify = partial(verify_set, shard_set, threads=threads, progress=progress)

    def rebuild(wanted: list[int]) -> Report:
        report = verify(
            only=wanted, sink_for=lambda shard, _: binary(sink_for(shard), "write")
        ).report
        if report.status == "lost":
            raise refusal(shard_set)
        return report

    if only is not None:
        count = shard_set.layout.code.shards
        wanted = sorted(set(shard_numbers(as_list(only, "shard numbers"), count, "only")))
        if not wanted:
            raise UsageError(f"only must list shard numbers from 0 to {count - 1}, and is empty")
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
                spools[shard].pour(binary(sink_for(shard), "write"))
        else:
            rebuild(wanted)
    return _repaired(verdict.report, wanted)


def _refuse_as_both(stream: object, others: Iterable[object]) -> None:
    if any(stream is other for other in others):
        raise UsageError("one stream cannot be both read and written by the same call")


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
