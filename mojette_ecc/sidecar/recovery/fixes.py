"""Hold the sectors that were recovered until their files can be written."""

import tempfile
import threading
from collections import Counter
from collections.abc import Collection, Sequence

import numpy as np

from mojette_ecc.kernel.interface import SECTOR
from mojette_ecc.sidecar.format.layout import CHECK
from mojette_ecc.sidecar.reading import sign

_IN_MEMORY = 16 << 20
_FEW_BYTES = 64


class Fixes:
    """Of a sector that was nearly right only the changed bytes are kept. Others go to a spool."""

    def __init__(self, files: Collection[int], *, keep: bool) -> None:
        self.files, self._keep = files, keep
        self.parts = dict.fromkeys(files, 0)
        """For each file, what its fixes add to its digest."""
        self.methods: dict[int, Counter[str]] = {file: Counter() for file in files}
        self.overwritten = dict.fromkeys(files, 0)
        """For each file, how many bytes its fixes replace, not counting zeros."""
        self.corrected_line_sums = 0
        self._records: dict[int, dict[int, bytes]] = {file: {} for file in files}
        """A sector's checksum, then its offset in the spool (7 bytes), or 3 bytes a change."""
        self._spool = tempfile.SpooledTemporaryFile(_IN_MEMORY)  # noqa: SIM115
        self._lock = threading.Lock()

    def close(self) -> None:
        self._spool.close()

    def add(self, file: int, sector: int, found: bytearray, right: bytearray, method: str) -> None:
        """`found` is the sector as it is read. Both are padded to whole cells."""
        check, part = sign(right, sector)
        with self._lock:
            self.parts[file] += part
            self.methods[file][method] += 1
            if not self._keep:
                return
            old = np.frombuffer(found, np.uint8)
            changed = (old != np.frombuffer(right, np.uint8)).nonzero()[0]
            if len(changed) <= _FEW_BYTES:
                body = b""
                for at in changed.tolist():
                    body += (at << 8 | right[at]).to_bytes(3)
                    self.overwritten[file] += found[at] > 0
            else:
                self.overwritten[file] += int(np.count_nonzero(old[changed]))
                body = self._spool.seek(0, 2).to_bytes(7)
                self._spool.write(right)
            self._records[file][sector] = check + body

    def sectors(self, file: int) -> list[int]:
        return sorted(self._records[file])

    def check(self, file: int, sector: int) -> bytes:
        return self._records[file][sector][:CHECK]

    def apply(self, file: int, sectors: Sequence[int], first: int, data: memoryview) -> None:
        """Make these sectors right, in data that was read from sector `first` on."""
        for sector in sectors:
            record, start = self._records[file][sector], (sector - first) * SECTOR
            if (len(record) - CHECK) % 3:
                self._spool.seek(int.from_bytes(record[CHECK:]))
                data[start : start + SECTOR] = self._spool.read(min(SECTOR, len(data) - start))
                continue
            for at in range(CHECK, len(record), 3):
                # The padding of a last cell is not part of the data.
                if (place := start + (record[at] << 8 | record[at + 1])) < len(data):
                    data[place] = record[at + 2]
