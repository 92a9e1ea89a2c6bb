"""A small object store: six nodes, each a folder that holds one shard of every object."""

import io
import os
import shutil
import tempfile
from contextlib import ExitStack
from pathlib import Path
from urllib.parse import quote, unquote

import mojette_ecc

NEEDED, SPARE = 4, 2
STRIPE_BYTES = 256 << 10  # A range is read in whole stripes.


class Store:
    """Objects are written once. Node n holds shard n."""

    def __init__(self, root: Path) -> None:
        self.nodes = [root / f"node-{number}" for number in range(NEEDED + SPARE)]

    def put(self, key: str, data: bytes) -> None:
        if any(path.exists() for path in self._paths(key)):
            raise FileExistsError(key)
        shards = mojette_ecc.encode(data, NEEDED, SPARE, stripe_size=STRIPE_BYTES)
        for path, shard in zip(self._paths(key), shards, strict=True):
            write(path, shard)

    def get(self, key: str, start: int = 0, end: int | None = None) -> bytes:
        """A range is read from four nodes, while those are healthy."""
        out = io.BytesIO()
        with ExitStack() as stack:
            files = [stack.enter_context(p.open("rb")) for p in self._paths(key) if p.exists()]
            mojette_ecc.decode_stream(files, out, start=start, end=end)
        return out.getvalue()

    def keys(self) -> list[str]:
        return sorted({unquote(path.stem) for node in self.nodes for path in node.glob("*.mjt")})

    def scrub(self, key: str) -> list[int]:
        """Replace each shard that is gone or damaged, and return their numbers."""
        paths = self._paths(key)
        shards = [path.read_bytes() if path.exists() else b"" for path in paths]
        # Each node could do this for itself: it takes no other shard.
        found = [mojette_ecc.inspect_shard(shard) for shard in shards]
        bad = [n for n, each in enumerate(found) if not each.sound or each.number != n]
        if bad:
            # The damaged shards go in too, since most of their sectors are still good.
            for number, shard in zip(bad, mojette_ecc.rebuild(shards, bad), strict=True):
                write(paths[number], shard)
        return bad

    def _paths(self, key: str) -> list[Path]:
        return [node / f"{quote(key, safe='')}.mjt" for node in self.nodes]


def write(path: Path, shard: bytes) -> None:
    """A reader sees the old shard or the new one, and never a part."""
    path.parent.mkdir(exist_ok=True)
    draft = path.with_suffix(".part")
    with draft.open("wb") as file:
        file.write(shard)
        file.flush()
        os.fsync(file.fileno())
    draft.replace(path)


def main(root: Path) -> None:
    store = Store(root)
    objects = {"notes/today": b"Buy disks.", "videos/cat": os.urandom(3_000_000)}
    for key, data in objects.items():
        store.put(key, data)

    print("Node 0 dies, and a byte rots in every shard on node 3.")
    shutil.rmtree(store.nodes[0])
    for path in store.nodes[3].iterdir():
        rotten = bytearray(path.read_bytes())
        rotten[len(rotten) // 2] ^= 0xFF
        path.write_bytes(rotten)
    part = store.get("videos/cat", 1_400_000, 1_600_000)
    assert part == objects["videos/cat"][1_400_000:1_600_000]
    print("A range still reads correctly.")

    for key in objects:
        print(f"{key}: rebuilt shards {store.scrub(key)}")
    assert store.keys() == sorted(objects)
    assert all(store.get(key) == data and not store.scrub(key) for key, data in objects.items())
    print("After the scrub, all objects are whole again.")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        main(Path(folder))
