"""The words in which outcomes are reported. Each equals its string, which the JSON shows."""

from enum import StrEnum


class Word(StrEnum):
    """Shown as the string that it equals, also inside a report."""

    def __repr__(self) -> str:
        return repr(self.value)


class Status(Word):
    """What became of one file. It ends a run with exactly one of these."""

    # Of verify and repair.
    INTACT = "intact"
    REPAIRED = "repaired"
    REPAIRABLE = "repairable"
    CHANGED = "changed"
    NEW = "new"
    # Of encode, decode, recode, protect and forget.
    ENCODED = "encoded"
    RECODED = "recoded"
    MOVED = "moved"
    RESTORED = "restored"
    PROTECTED = "protected"
    UNCHANGED = "unchanged"
    RENAMED = "renamed"
    MISSING = "missing"
    EXCLUDED = "excluded"
    SKIPPED = "skipped"
    PRUNED = "pruned"
    FORGOTTEN = "forgotten"
    # Of any verb.
    FAILED = "failed"
    LOST = "lost"


WORST_FIRST: tuple[str, ...] = (
    Status.LOST,
    Status.FAILED,
    Status.CHANGED,
    Status.REPAIRABLE,
    Status.REPAIRED,
    Status.INTACT,
)
"""The statuses that a whole run can have."""


class Cause(Word):
    """Why a file failed. The command has an exit code for each."""

    LOST = "lost"
    IO = "io"
    USAGE = "usage"


class Reason(Word):
    """Why something was removed or replaced. gate/rules.py says what each has to prove."""

    SUPERSEDED = "superseded"
    ASKED_FOR = "asked for"
    WORSE_COPY = "worse copy"
    OURS = "left over"
