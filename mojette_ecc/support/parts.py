"""Split a check into parts that read every byte once between them, and keep no state."""

import os
import re
from typing import NamedTuple, TypeAlias

import xxhash

from mojette_ecc.errors import UsageError
from mojette_ecc.support.arguments import shown

_WRITTEN = re.compile(r"\s*([0-9]{1,9})\s*/\s*([0-9]{1,9})\s*")

PartLike: TypeAlias = str | tuple[int, int] | None


class Part(NamedTuple):
    number: int
    """From 1."""
    total: int

    def share(self, name: str, pieces: int) -> range:
        """Which pieces of the named thing this part reads: a run of about 1/total of them.

        The name alone says which run, so a file stays in its part whatever else is added. Of
        something in one piece, one part gets that piece, and the names spread those evenly.
        """
        turn = (self.number + xxhash.xxh3_64_intdigest(os.fsencode(name))) % self.total
        return range(turn * pieces // self.total, (turn + 1) * pieces // self.total)

    @property
    def note(self) -> str:
        return (
            f"this was part {self.number} of {self.total}: it looked for everything that is "
            "missing, and read only its share of the bytes"
        )


def parse_part(given: PartLike) -> Part | None:
    """From "2/7" or (2, 7)."""
    if given is None:
        return None
    text = "/".join(map(str, given)) if isinstance(given, tuple | list) else str(given)
    match = _WRITTEN.fullmatch(text)
    if match is None or not 1 <= int(match[1]) <= int(match[2]):
        raise UsageError(f"a part is N/M with N from 1 to M, such as 2/7, and not {shown(given)}")
    return Part(int(match[1]), int(match[2]))
