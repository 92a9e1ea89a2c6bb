"""Encode and decode in memory, beside pyeclib, leopard and zfec."""

import os
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import reed_solomon_leopard

from bench import peers
from bench.racing import IMAGES, Contender, Timing, race, table, verdict
from mojette_ecc import kernel
from tests.damage import noise

KIB, MIB = 1 << 10, 1 << 20
OURS, SYSTEMATIC = "mojette", "mojette, systematic"
CHECKED, UNCHECKED, PIECES = "pyeclib with CRC", "pyeclib, no checksums", "leopard, on pieces"
HEADS = ("work", "ours", "beside", "theirs", "ratio", "target", "met")

METHOD = """\
One thread unless stated; GB/s of original data. Our checksums and digests are always on.
Decoding has lost the first m shards, which for a systematic code are data. pyeclib is
`isa_l_rs_cauchy`; "with CRC" is `inline_crc32` with checks forced. Leopard is timed on the same
job as the others, from one buffer to shards and back; "on pieces" leaves out the cutting and
counts only its parity. Every contender allocates its output, from a heap that is warm for all
alike. `memcpy` into an existing buffer is the limit."""

Results = dict[str, dict[str, Timing]]


def measure(codecs: Mapping[str, peers.Codec], data: bytes, spare: int, rounds: int) -> Results:
    encoders, decoders = {}, {}
    for name, codec in codecs.items():
        shards = codec.encode(data)
        encoders[name] = Contender(partial(codec.encode, data), shards.__eq__)
        decoders[name] = Contender(partial(codec.decode, shards[spare:], len(data)), data.__eq__)
    if "leopard" in codecs:
        shards = codecs["leopard"].encode(data)
        encode = partial(reed_solomon_leopard.encode, shards[:-spare], spare)
        encoders[PIECES] = Contender(encode, shards[-spare:].__eq__)
    copy = bytearray(len(data))
    memcpy = Contender(
        lambda: memoryview(copy).__setitem__(slice(None), data), lambda _: copy == data
    )
    return {
        "encode": race({**encoders, "memcpy": memcpy}, rounds),
        "decode": race({**decoders, "memcpy": memcpy}, rounds),
    }


def compare(
    results: Results, label: str, size: int, ours: str, theirs: str, least: float | None
) -> Iterator[list[str]]:
    for work, times in results.items():
        if theirs in times:
            ratio = verdict(times[theirs].seconds / times[ours].seconds, least=least)
            yield [
                f"{work} {label}",
                times[ours].rate(size),
                theirs,
                times[theirs].rate(size),
                *ratio,
            ]


def on_kernel(name: str) -> peers.Codec:
    def forced(call: Callable[..., Any], *arguments: object) -> Any:
        os.environ["MOJETTE_KERNEL"] = name
        try:
            return call(*arguments)
        finally:
            del os.environ["MOJETTE_KERNEL"]

    codec = peers.mojette(4, 2)
    return peers.Codec(partial(forced, codec.encode), partial(forced, codec.decode))


def against_peers() -> tuple[list[list[str]], list[list[str]], dict[str, Results]]:
    default: list[list[str]] = []
    systematic: list[list[str]] = []
    charted = {}
    for needed, spare, size in (
        (4, 2, 64 * KIB),
        *((*code, s) for code in ((4, 2), (10, 4)) for s in (MIB, 4 * MIB)),
    ):
        codecs = {
            OURS: peers.mojette(needed, spare),
            SYSTEMATIC: peers.mojette(needed, spare, systematic=True),
            CHECKED: peers.pyeclib(needed, spare, checksums=True),
            UNCHECKED: peers.pyeclib(needed, spare, checksums=False),
            "leopard": peers.leopard(needed, spare),
            "zfec": peers.zfec_library(needed, spare),
        }
        results = measure(codecs, noise(size), spare, 105 if size > MIB else 315)
        label = f"{needed}+{spare}, " + (f"{size // MIB} MiB" if size >= MIB else "64 KiB")
        versus, large = partial(compare, results, label, size), size >= MIB
        default += versus(OURS, CHECKED, 0.7 if not large else 2 if needed == 4 else 1)
        if large and needed == 4:
            default += versus(OURS, "zfec", 4)
        systematic += versus(SYSTEMATIC, UNCHECKED, 1 if large else None)
        systematic += versus(SYSTEMATIC, "leopard", 1 if large else None)
        systematic += versus(SYSTEMATIC, PIECES, None)
        if size == 4 * MIB:
            default += versus(OURS, "memcpy", None)
            charted[label] = results
    return default, systematic, charted


def against_ourselves() -> Iterator[list[str]]:
    threads = {"two": peers.mojette(4, 2, threads=2), "one thread": peers.mojette(4, 2)}
    results = measure(threads, noise(64 * MIB), 2, 31)
    yield from compare(results, "4+2, 64 MiB, two threads", 64 * MIB, "two", "one thread", 1.6)

    best, *others = kernel.available()
    results = measure({name: on_kernel(name) for name in kernel.available()}, noise(4 * MIB), 2, 41)
    for name in others:
        least = 0.6 if (name, best) == ("avx2", "avx512") else None
        yield from compare(results, f"4+2, 4 MiB, {name} kernel", 4 * MIB, name, best, least)

    masked = b"\xff" * 4 + noise(4 * MIB - 4)
    codecs = {OURS: peers.mojette(4, 2), CHECKED: peers.pyeclib(4, 2, checksums=True)}
    results = measure(codecs, masked, 2, 61)
    yield from compare(results, "4+2, 4 MiB that needs a mask", 4 * MIB, OURS, CHECKED, 2)


def varied_sizes() -> Iterator[list[str]]:
    """No two objects alike in size, so nothing that a codec has worked out serves again."""
    objects = [noise(48 * KIB + 65 * step, step) for step in range(500)]
    encoders, decoders = {}, {}
    for name, codec in {
        OURS: peers.mojette(4, 2),
        CHECKED: peers.pyeclib(4, 2, checksums=True),
    }.items():
        coded = list(map(codec.encode, objects))
        lost = [shards[2:] for shards in coded]
        encoders[name] = _in_turn(codec.encode, objects, coded)
        decoders[name] = _in_turn(
            lambda shards, codec=codec: codec.decode(shards, 0), lost, objects
        )
    results = {"encode": race(encoders, 500), "decode": race(decoders, 500)}
    yield from compare(
        results, "4+2, 48 to 80 KiB, all sizes unlike", 64 * KIB, OURS, CHECKED, None
    )


def _in_turn(call: Callable[[Any], Any], inputs: list[Any], right: list[Any]) -> Contender:
    given, expected = iter(inputs), iter(right)
    return Contender(lambda: call(next(given)), lambda result: result == next(expected))


def draw(charted: Mapping[str, Results]) -> None:
    figure, axes = plt.subplots(1, len(charted), figsize=(11, 4), sharey=True, layout="constrained")
    for plot, (label, results) in zip(axes, charted.items(), strict=True):
        names = list(results["decode"])
        for shift, (work, times) in zip((-0.2, 0.2), results.items(), strict=True):
            rates = np.array([4 * MIB / times[name].seconds / 1e9 for name in names])
            errors = rates * [times[name].spread for name in names]
            bars = plot.barh(np.arange(len(names)) + shift, rates, 0.38, xerr=errors, label=work)
            plot.bar_label(bars, fmt="%.2f", padding=3, fontsize=8)
        plot.set(
            yticks=range(len(names)), yticklabels=names, title=label, xlabel="GB/s, one thread"
        )
        plot.margins(x=0.12)
        plot.spines[["top", "right"]].set_visible(False)
    axes[0].invert_yaxis()
    axes[0].legend(frameon=False)
    figure.savefig(IMAGES / "speed.png", dpi=100)


def run() -> str:
    default, systematic, charted = against_peers()
    draw(charted)
    return "\n\n".join(
        [
            METHOD,
            "![Encode and decode speed of each codec at 4 MiB](images/speed.png)",
            "### The default layout",
            table(HEADS, [*default, *varied_sizes()]),
            "### The systematic layout",
            table(HEADS, systematic),
            "### Threads, kernels and masks",
            table(HEADS, against_ourselves()),
        ]
    )
