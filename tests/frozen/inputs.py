"""The inputs of the frozen vectors. They depend on no library's random numbers."""

import hashlib
import json
from pathlib import Path

import mojette_ecc

FORMAT_1 = Path(__file__).parent / "format1"
VECTORS = json.loads((FORMAT_1 / "vectors.json").read_text())


def make_input(kind, size):
    start = {
        "random": b"",
        "ones": b"\xff" * 64,
        "defeating": bytes.fromhex("ffffffff 9819f695 7a519844 8d0c91c3"),
    }[kind]
    return (start + hashlib.shake_128(kind.encode()).digest(size))[:size]


def check_vector(kind, size, needed, spare, systematic, sha256):
    data = make_input(kind, size)
    shards = mojette_ecc.encode(data, needed, spare, systematic=systematic)
    assert hashlib.sha256(b"".join(shards)).hexdigest() == sha256, (kind, size, needed, systematic)
    assert mojette_ecc.decode(shards[spare:]) == data
