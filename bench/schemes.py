"""Ways to store a file redundantly, each as files that can be damaged and then read back."""

import tempfile
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import zfec.easyfec
from pyeclib.ec_iface import ECDriver, ECDriverError

import mojette_ecc
from bench.racing import BIN, TMPFS, command

Files = dict[int, bytearray]


@dataclass(frozen=True)
class Scheme:
    store: Callable[[bytes], list[bytes]]
    restore: Callable[[Files], bytes | None]
    """None is a refusal."""
    sharded: bool = True
    only_flips: bool = False
    """It has no checksums to find a dead sector by, so it would be unfair to show it any."""
    true_seconds: Callable[[int], float] | None = None
    """The time to restore so many bytes, if `restore` does only part of the work."""


def mojette(*, systematic: bool) -> Scheme:
    def restore(files: Files) -> bytes | None:
        with suppress(mojette_ecc.RestoreError):
            return mojette_ecc.decode(list(files.values()))
        return None

    return Scheme(lambda data: mojette_ecc.encode(data, systematic=systematic), restore)


def plain_zfec() -> Scheme:
    def restore(files: Files) -> bytes:
        numbers = sorted(files)[:4]
        return zfec.easyfec.Decoder(4, 6).decode([bytes(files[n]) for n in numbers], numbers, 0)

    return Scheme(zfec.easyfec.Encoder(4, 6).encode, restore)


def pyeclib(segment: int) -> Scheme:
    """The file is coded segment by segment, and a fragment that fails its CRC is dropped."""
    driver = ECDriver(k=4, m=2, ec_type="isa_l_rs_cauchy", chksum_type="inline_crc32")
    width = len(driver.encode(bytes(segment))[0])

    def store(data: bytes) -> list[bytes]:
        coded = [driver.encode(data[at : at + segment]) for at in range(0, len(data), segment)]
        return [b"".join(fragments) for fragments in zip(*coded, strict=True)]

    def is_sound(fragment: bytes) -> bool:
        with suppress(ECDriverError):
            return not driver.get_metadata(fragment, 1)["chksum_mismatch"]
        return False

    def restore(files: Files) -> bytes | None:
        parts = []
        for at in range(0, len(next(iter(files.values()))), width):
            sound = list(
                filter(is_sound, (bytes(file[at : at + width]) for file in files.values()))
            )
            try:
                parts.append(driver.decode(sound))
            except ECDriverError:
                return None
        return b"".join(parts)

    return Scheme(store, restore)


def par2(*options: str) -> Scheme:
    """The file itself and its recovery files, which all take their share of the damage."""
    names: list[str] = []

    def store(data: bytes) -> list[bytes]:
        with tempfile.TemporaryDirectory(dir=TMPFS) as name:
            folder = Path(name)
            (folder / "f").write_bytes(data)
            command(BIN / "par2", "create", "-q", "-r50", *options, "f.par2", "f", cwd=folder)
            names[:] = sorted(path.name for path in folder.iterdir())
            return [(folder / name).read_bytes() for name in names]

    def restore(files: Files) -> bytes | None:
        with tempfile.TemporaryDirectory(dir=TMPFS) as name:
            folder = Path(name)
            for number, content in files.items():
                (folder / names[number]).write_bytes(content)
            repaired = command(BIN / "par2", "repair", "-q", "f.par2", cwd=folder).ok
            return (folder / "f").read_bytes() if repaired else None

    return Scheme(store, restore, sharded=False)
