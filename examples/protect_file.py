"""Protect a file, notice damage, and repair it. Usage: python examples/protect_file.py [FILE]"""

import sys
import tempfile
from pathlib import Path

import mojette_ecc

source = Path(sys.argv[1] if sys.argv[1:] else __file__)

with tempfile.TemporaryDirectory() as folder:
    shards = Path(folder, "shards")
    info = mojette_ecc.encode_file(source, shards, needed=4, spare=2)
    print(f"{info.name}: {info.size:,} bytes, {info.stored_bytes:,} in shards")

    Path(info.shards[3][0]).unlink()
    print("after losing a shard:", mojette_ecc.verify(shards).status)
    print("after repair:", mojette_ecc.repair(shards).status)

    restored = Path(folder, "restored")
    mojette_ecc.decode_file(shards, restored)
    assert restored.read_bytes() == source.read_bytes()
    print("restored: identical")
