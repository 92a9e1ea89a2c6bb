"""Run the frozen vectors on the portable kernel, built for another processor: `make aarch64`.

Usage: python -m tests.kernel.cross COMPILER EMULATOR
"""

import io
import struct
import subprocess
import sys
import tempfile
from collections import Counter
from pathlib import Path
from unittest import mock

from mojette_ecc import decode, encode, kernel
from mojette_ecc.api import buffers
from mojette_ecc.kernel.reference import NumpyKernel
from tests.frozen.inputs import VECTORS, check_vector, make_input


class EmulatedKernel(NumpyKernel):
    def __init__(self, *command):
        self.command, self.calls = command, Counter()

    def survey(self, data, masks):
        answer = self.call("survey", data, *masks)
        return answer[:16], (*masks, None)[int(answer[16:])]

    def project(self, data, shape, tracks, outs, head, lead, tail):
        described = self.describe(shape, tracks, [(0, 0)] * len(tracks), outs)
        answer = io.BytesIO(self.call("project", data, *shape, head, lead, tail, *described))
        for out in outs:
            answer.readinto(out)

    def peel(self, out, shape, tracks, turns, buffers, head, lead_size):
        described = self.describe(shape, tracks, turns, buffers)
        out[:] = self.call("peel", out, *shape, head, bytes(lead_size), b"", *described)
        return True

    def describe(self, shape, tracks, turns, buffers):
        yield len(tracks)
        for track, turn, buffer in zip(tracks, turns, buffers, strict=True):
            yield from (*track, track.lines(shape), *turn, buffer)

    def call(self, operation, *fields):
        self.calls[operation] += 1
        request = b"".join(
            struct.pack("<q", f) if isinstance(f, int) else struct.pack("<q", len(f)) + bytes(f)
            for f in fields
        )
        return subprocess.check_output([*self.command, operation], input=request)


def main(compiler, emulator):
    sources = Path(kernel.__file__).parent / "c"
    with tempfile.TemporaryDirectory() as folder:
        files = sources / "portable.c", Path(__file__).with_name("cross_driver.c")
        flags = "-O3", "-static", "-Wall", "-Werror", f"-I{sources}"
        subprocess.run([compiler, *flags, *files, "-o", f"{folder}/driver"], check=True)
        emulated = EmulatedKernel(emulator, f"{folder}/driver")
        # Today's writer gives small inputs narrower cells than the vectors have.
        inputs = [make_input(kind, size) for kind in ("random", "ones") for size in (900, 70_000)]
        cases = [(data, k, m, encode(data, k, m)) for data in inputs for k, m in ((4, 2), (10, 4))]
        with mock.patch.object(kernel, "load", lambda name: emulated):
            buffers._encoder.cache_clear()
            for vector in VECTORS:
                check_vector(**vector)
            for data, needed, spare, shards in cases:
                assert encode(data, needed, spare) == shards
                assert decode(shards[spare:]) == data
    # More peels would mean that one gave wrong bytes, and that recovery covered for it.
    assert emulated.calls["peel"] == emulated.calls["project"] >= len(VECTORS)
    print(f"{len(VECTORS)} frozen vectors match under {emulator}: {dict(emulated.calls)}")


if __name__ == "__main__":
    main(*sys.argv[1:])
