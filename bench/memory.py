"""Encode and decode in memory, beside pyeclib, leopard and zfec."""

import re
import sys
import time
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import reed_solomon_leopard

from bench import calls, peers, sizes
from bench.racing import IMAGES, Contender, Timing, multiple, race, table
from mojette_ecc import kernel
from tests.damage import noise

MIB = 1 << 20
README = IMAGES.parent.parent / "README.md"
OURS, SYSTEMATIC = "mojette", "mojette, systematic"
CHECKED, UNCHECKED, PIECES = "pyeclib with CRC", "pyeclib, no checksums", "leopard, on pieces"
HEADS = ("encode / decode", "ours, GB/s", "beside", "theirs, GB/s", "ratio")

METHOD = """\
One thread and CPU time, unless stated. We always write checksums and check the digest. Decoding has
lost the first m shards, which in a systematic code are data. Every contender allocates its output,
except `memcpy`. pyeclib is `isa_l_rs_cauchy`, and "with CRC" is `inline_crc32` with checks forced.
Leopard goes from one buffer to shards and back; "on pieces" counts only its parity."""

Results = dict[str, dict[str, Timing]]


def measure(
    codecs: Mapping[str, peers.Codec],
    data: bytes,
    spare: int,
    rounds: int,
    clock: Callable[[], float] = time.process_time,
) -> Results:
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
        "encode": race({**encoders, "memcpy": memcpy}, rounds, clock),
        "decode": race({**decoders, "memcpy": memcpy}, rounds, clock),
    }


def _rate(timing: Timing, size: int) -> str:
    return timing.rate(size).replace(" GB/s", "")


def compare(results: Results, label: str, size: int, ours: str, theirs: str) -> list[str]:
    """One row, with encoding and decoding in each cell."""
    races = [times for times in results.values() if theirs in times]
    return [
        label,
        " / ".join(_rate(times[ours], size) for times in races),
        theirs,
        " / ".join(_rate(times[theirs], size) for times in races),
        " / ".join(multiple(times[theirs].seconds / times[ours].seconds) for times in races),
    ]


def on_kernel(name: str) -> peers.Codec:
    def forced(call: Callable[..., Any], *arguments: object) -> Any:
        with sizes.on_kernel(name):
            return call(*arguments)

    codec = peers.mojette(4, 2)
    return peers.Codec(partial(forced, codec.encode), partial(forced, codec.decode))


def against_peers() -> tuple[list[list[str]], dict[str, Results]]:
    rows: list[list[str]] = []
    charted, size = {}, 4 * MIB
    for needed, spare in (4, 2), (10, 4):
        codecs = {
            OURS: peers.mojette(needed, spare),
            SYSTEMATIC: peers.mojette(needed, spare, systematic=True),
            CHECKED: peers.pyeclib(needed, spare, checksums=True),
            UNCHECKED: peers.pyeclib(needed, spare, checksums=False),
            "leopard": peers.leopard(needed, spare),
            "zfec": peers.zfec_library(needed, spare),
        }
        label = f"{needed}+{spare}"
        results = charted[f"{label}, 4 MiB"] = measure(codecs, noise(size), spare, 63)
        rows += [compare(results, label, size, OURS, peer) for peer in (CHECKED, "zfec", "memcpy")]
        for peer in "leopard", PIECES:
            rows.append(compare(results, f"{label} systematic", size, SYSTEMATIC, peer))
    return rows, charted


def against_ourselves() -> Iterator[list[str]]:
    threads = {"two": peers.mojette(4, 2, threads=2), "one thread": peers.mojette(4, 2)}
    results = measure(threads, noise(64 * MIB), 2, 31, time.perf_counter)
    yield compare(results, "4+2, 64 MiB, two threads", 64 * MIB, "two", "one thread")

    best, *others = kernel.available()
    results = measure({name: on_kernel(name) for name in kernel.available()}, noise(4 * MIB), 2, 41)
    for name in others:
        yield compare(results, f"4+2, 4 MiB, {name} kernel", 4 * MIB, name, best)

    masked = b"\xff" * 4 + noise(4 * MIB - 4)
    codecs = {OURS: peers.mojette(4, 2), CHECKED: peers.pyeclib(4, 2, checksums=True)}
    results = measure(codecs, masked, 2, 61)
    yield compare(results, "4+2, 4 MiB that needs a mask", 4 * MIB, OURS, CHECKED)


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


def speed_over(results: Results, ours: str, theirs: str) -> list[float]:
    return [times[theirs].seconds / times[ours].seconds for times in results.values()]


def charted_ratios(charted: Mapping[str, Results]) -> sizes.Ratios:
    """The table's column for 4 MiB. Measured apart, it could contradict the chart."""
    found: sizes.Ratios = {}
    for name, checksums in sizes.ROWS:
        needed, spare, systematic = sizes.CODES[name]
        found[name, checksums, 4 * MIB] = speed_over(
            charted[f"{needed}+{spare}, 4 MiB"],
            SYSTEMATIC if systematic else OURS,
            CHECKED if checksums else UNCHECKED,
        )
    return found


def update_readme(found: sizes.Ratios, large: Results) -> None:
    """Rewrite the figures of these rows of the README's table."""
    small = found["4+2", False, 1000]
    rows = {
        "| 1,000 bytes in memory, one thread | pyeclib (ISA-L), no checksums |": small,
        "| 64 KiB | the same |": found["4+2", False, 64 << 10],
        "| 4 MiB | the same |": found["4+2", False, 4 * MIB],
        "| 4 MiB | pyeclib with CRC |": speed_over(large, OURS, CHECKED),
        "| 4 MiB | zfec |": speed_over(large, OURS, "zfec"),
    }
    text = README.read_text()
    for start, figures in rows.items():
        row = start + "".join(f" {each:.2f}x |" for each in figures)
        text, count = re.subn(f"(?m)^{re.escape(start)}.*$", row, text)
        if count != 1:
            print(f"README.md has no place for: {row}", file=sys.stderr)
    README.write_text(text)


def run() -> str:
    kernel.keep_freed_memory()
    rows, charted = against_peers()
    found = sizes.measure(charted_ratios(charted))
    update_readme(found, charted["4+2, 4 MiB"])
    draw(charted)
    return "\n\n".join(
        [
            METHOD,
            sizes.run(found),
            "### The other calls",
            calls.run(),
            "### Beside other codecs, at 4 MiB",
            "![Encode and decode speed of each codec at 4 MiB](images/speed.png)",
            table(HEADS, rows),
            "### Threads, kernels and masks",
            table(HEADS, against_ourselves()),
        ]
    )
