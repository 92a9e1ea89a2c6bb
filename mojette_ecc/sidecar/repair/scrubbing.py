"""Read one part of a group against its checksums. If anything is amiss, all of it is checked."""

from collections.abc import Sequence

from mojette_ecc.kernel.interface import SECTOR
from mojette_ecc.shards import pipeline
from mojette_ecc.sidecar.format.catalog import ProtectedFile
from mojette_ecc.sidecar.format.layout import PIECE
from mojette_ecc.sidecar.reading import Effort, Reader, sign
from mojette_ecc.sidecar.recovery.checking import Subject
from mojette_ecc.sidecar.store.parity import Parity
from mojette_ecc.support.parts import Part


def share_of(entry: ProtectedFile, part: Part) -> range:
    """Which pieces of the file, of PIECE bytes each, this part reads."""
    return part.share(entry.path, max(1, -(-entry.size // PIECE)))


def part_is_sound(
    parity: Parity, subjects: Sequence[Subject | None], part: Part, effort: Effort
) -> bool:
    """None stands for a file that is not to be read."""
    group, flaws = parity.group, list[int]()
    shares = [range(0) if each is None else share_of(each.entry, part) for each in subjects]
    own_share = part.share(group.id.hex(), -(-group.layout.size // PIECE))

    def scrub_band(band: int, scratch: pipeline.Scratch, gate: pipeline.Gate) -> None:
        buffer = scratch.take("data", PIECE)
        with Reader() as reader:
            table = parity.table(reader, band)
            parity.sums(reader, band, table, None, lambda offset: offset // PIECE in own_share)
            for stretch in group.pieces(band):
                subject = subjects[stretch.file]
                if subject is None or stretch.start // PIECE not in shares[stretch.file]:
                    continue
                dead = subject.read(reader, stretch.start, data := buffer[: stretch.size])
                checks, digest = sign(data, stretch.start // SECTOR)
                if (
                    dead
                    or subject.error
                    or table.failing_in(subject.entry, stretch, checks, digest)
                ):
                    flaws.append(stretch.file)
                effort.meter.add(stretch.size)

    if parity.path is None:
        return False
    try:
        with Reader() as reader:
            reader.forget(parity.path)
            parity.check_end(reader)
            for subject, share in zip(subjects, shares, strict=True):
                if subject is not None and subject.path is not None and share:
                    reader.forget(subject.path)
    except OSError:
        return False
    pipeline.run(
        scrub_band, group.layout.bands, effort.threads, 8 * group.layout.table_bytes + PIECE
    )
    return not (flaws or parity.flawed)
