"""A coverage-guided fuzzer for the side-car's parser: `make fuzz`.

The input is a list of edits to a real side-car. Random bytes would never pass a header's check, so
edits to the catalog are sealed again. Most inputs stop at the parser, and some with a high first
byte go on to a repair. test_format.py runs the same function on seeded inputs.
"""

import json
import os
import posixpath
import sys
import tempfile
import zlib
from contextlib import suppress
from functools import cache
from pathlib import Path

FROZEN = Path(__file__).parent.parent / "frozen" / "sidecar1"
SEALED, DAMAGED = 0xC0, 0xF0
VALUES = [0, 1, -1, 3, 4096, 4097, 2**31, 2**62, 10**30, 0.5, None, "", "..", "/x", "a/../../b"]
VALUES += ["\0", "\ud800", [], [0], [[]], ["a", "a"], {}, {"..": 0}, True]


@cache
def samples():
    """The small side-car, its catalog, and that of the folder."""
    import mojette_ecc
    from mojette_ecc.sidecar.format.header import parse_header

    sidecar = (FROZEN / "small.mjp").read_bytes()
    shards = [path.read_bytes() for path in sorted((FROZEN / "folder.mjp").glob("index.*"))]
    return sidecar, parse_header(sidecar, 0).body, bytes(mojette_ecc.decode(shards))


def edited(body, script):
    length = int.from_bytes(body[2:6], "little")
    lines = [json.loads(line) for line in zlib.decompress(body[6 : 6 + length]).splitlines()]
    raw = bytearray(body[6 + length :])
    for kind, where, low, high in zip(*[iter(script)] * 4, strict=False):
        line, value = lines[where % len(lines)], VALUES[high % len(VALUES)]
        key = sorted(line)[low % len(line)]
        if kind % 4 == 0:
            line[key] = value
        elif kind % 4 == 1 and isinstance(line[key], list) and line[key]:
            line[key] = [value, *line[key][1:]]
        elif kind % 4 == 2:
            raw[(where | low << 8) % len(raw)] = high
        else:
            at = 8 + where % 10 * 4
            raw[at : at + 4] = (low << high % 25).to_bytes(4, "little")
    text = zlib.compress(b"".join(json.dumps(line).encode() + b"\n" for line in lines))
    return body[:2] + len(text).to_bytes(4, "little") + text + raw


def parses(body):
    from mojette_ecc.sidecar.format.catalog import parse_catalog

    with suppress(ValueError):
        for entry in parse_catalog(body).entries():
            assert posixpath.normpath(posixpath.join("/top", entry.path)).startswith("/top/")
        return True
    return False


def repairs(sidecar):
    import mojette_ecc

    right = (FROZEN / "small").read_bytes()
    with tempfile.TemporaryDirectory() as folder:
        (data := Path(folder, "small")).write_bytes(damaged := b"rot" + right[3:])
        Path(folder, "small.mjp").write_bytes(sidecar)
        try:
            mojette_ecc.info(data)
            mojette_ecc.repair(data, force=True)
        except mojette_ecc.MojetteError:
            return False
        finally:
            assert data.read_bytes() in (right, damaged)
    return True


def resealed(sidecar, old, body):
    from mojette_ecc.sidecar.format.header import FIXED_BYTES, pack_header

    for _ in range(4):
        if (at := sidecar.find(old) - FIXED_BYTES) >= 0:
            sidecar[at : at + FIXED_BYTES + len(old)] = pack_header(at, body)
    return sidecar


def run_one(script, one_in=1):
    """Returns whether the input was accepted. Wrong bytes, or a foreign error, is a finding."""
    from mojette_ecc.sidecar.format.header import FIXED_BYTES, parse_header
    from mojette_ecc.support.sidecar_signs import MAGIC

    (sidecar, old, folder), kind, edits = samples(), sum(script[:1]), script[1:41]
    sidecar, goes_on = bytearray(sidecar), zlib.crc32(script) % one_in == 0
    if kind < 0x20:
        parse_header(MAGIC + script[1:], 0)
        text = zlib.compress(script[1:])
        return parses(script[1:]) | parses(old[:2] + len(text).to_bytes(4, "little") + text)
    if kind < 0x40:
        body = bytearray(folder)
        for where, value in zip(*[iter(edits)] * 2, strict=False):
            body[where * len(body) // 256] = value
        return parses(bytes(body))
    if kind < SEALED:
        return parses(edited(folder if kind % 2 else old, edits))
    if kind < DAMAGED:
        body = bytearray(edited(old, edits))
        at = 6 + int.from_bytes(body[2:6], "little") + 8 + 32
        body[at : at + 4] = (FIXED_BYTES + len(body)).to_bytes(4, "little")
        return parses(bytes(body)) and goes_on and repairs(resealed(sidecar, old, bytes(body)))
    for low, high, size, value in zip(*[iter(script[1:201])] * 4, strict=False):
        at = (low | high << 8) % (len(sidecar) + 1)
        sidecar[at : at + size] = bytes([value]) * (size if value % 4 else value)
    parse_header(sidecar, 0)
    return goes_on and repairs(sidecar)


if __name__ == "__main__":
    import atheris

    with atheris.instrument_imports(include=["mojette_ecc"], exclude=["mojette_ecc.kernel"]):
        import mojette_ecc.sidecar.repair.run  # noqa: F401
    os.fsync = lambda descriptor: None
    # A repair takes as long as a hundred parses, and must not crowd them out.
    atheris.Setup(sys.argv, lambda script: run_one(script, one_in=32) and None)
    atheris.Fuzz()
