import os

import pytest

from tests.damage import noise


@pytest.fixture
def tree(tmp_path):
    """A small tree with one of everything."""
    root = tmp_path / "tree"
    (root / "deep" / "er").mkdir(parents=True)
    (root / "empty folder").mkdir()
    (root / "a.txt.00.mjt").mkdir()
    files = {
        "a.txt": b"alpha",
        "empty": b"",
        "mojette-manifest": b"a user's own file",
        "deep/big.bin": noise(300_000),
        "deep/er/[x]* ?versionId=1#%41\n\uef80.txt": b"awkward",
        os.fsdecode(b"deep/caf\xe9"): b"not UTF-8",
        "a.txt.00.mjt/inside": b"in a folder named like a shard",
    }
    for name, content in files.items():
        (root / name).write_bytes(content)
    (root / "deep" / "big.bin").chmod(0o750)
    (root / "link").symlink_to("deep/big.bin")
    (root / "deep" / "outside").symlink_to(tmp_path)
    (root / "dangling").symlink_to("nowhere")
    (root / "deep" / "er").chmod(0o550)
    for step, path in enumerate([*sorted(root.rglob("*")), root]):
        os.utime(path, ns=(0, 10**18 + step), follow_symlinks=False)
    return root
