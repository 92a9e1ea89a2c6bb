"""What a verb was asked to do. Each object is built once, in the public function."""

from dataclasses import dataclass, field
from typing import Any

from mojette_ecc.changes.patterns import Patterns
from mojette_ecc.codec.geometry import Code
from mojette_ecc.errors import UsageError
from mojette_ecc.format.description import FIXED_BYTES
from mojette_ecc.format.planning import choose_layout
from mojette_ecc.reports.sets import Progress
from mojette_ecc.shards.decode import Reading
from mojette_ecc.shards.pipeline import check_threads
from mojette_ecc.support.parts import Part


@dataclass(frozen=True)
class Work:
    """How the work is shared out and shown."""

    threads: int | None = None
    progress: Progress | None = None
    scheduler: Any = None
    part: Part | None = None
    """Verify and repair can be limited to this share of the bytes."""

    def __post_init__(self) -> None:
        check_threads(self.threads)


@dataclass(frozen=True)
class Encoding:
    """The arguments of encode."""

    code: Code
    force: bool = False
    check: bool = False
    stripe_size: int | None = None
    prune: bool = False
    pack: bool = False
    exclude: Patterns = field(default_factory=Patterns)
    dry_run: bool = False

    def __post_init__(self) -> None:
        # A size that cannot be had is refused before anything is created.
        choose_layout(self.code, FIXED_BYTES, self.stripe_size)


@dataclass(frozen=True)
class Restoring:
    """The arguments of decode."""

    reading: Reading
    force: bool = False
    skip_existing: bool = False
    kept: bool = False

    def __post_init__(self) -> None:
        check_threads(self.reading.threads)
        if self.force and self.skip_existing:
            raise UsageError(
                "--force replaces what exists and --skip-existing leaves it: choose one"
            )
