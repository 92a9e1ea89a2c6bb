"""What encode does with one file of a tree. These functions only decide, and batch.py acts."""

from enum import Enum

from mojette_ecc.changes.judge import Clock, Verdict, is_untouched, judge
from mojette_ecc.operations.options import Encoding
from mojette_ecc.repository.base import Entry


class Condition(Enum):
    """The state of a file's stored version."""

    SOUND = "sound"
    FLAWED = "flawed"
    """Of the kind that this run would write, but short of shards or unevenly spread."""
    UNFIT = "unfit"
    """Gone, or with another code, mode or time, or packed where it should not be, or not packed."""


class Action(Enum):
    NOTHING = "nothing"
    REPAIR = "repair"
    """Read the stored set and make it whole. If that cannot be done, store the file again."""
    STORE = "store"
    REFUSE = "refuse"
    """The stored version stays current, and the file is named as rotten."""


def must_compare(
    before: Entry, now: Entry, condition: Condition, how: Encoding, clock: Clock, *, doubt: bool
) -> bool:
    """Whether to read the file against its digest before anything is done.

    `doubt` says that its stored version is to be kept if it differs, whatever the times say.
    """
    if before.size != now.size or not before.digest:
        return False
    if is_untouched(before, now):
        return how.force or how.check or condition is not Condition.SOUND
    return doubt or not judge(before, now, clock, same_content=False).frees_old_version


def choose(before: Entry, verdict: Verdict | None, condition: Condition, how: Encoding) -> Action:
    """`verdict` is None if the file was not compared."""
    if how.force:
        return Action.STORE
    if verdict is Verdict.ROTTEN:
        return Action.REFUSE
    if condition is Condition.UNFIT:
        return Action.STORE
    if verdict is None:
        return Action.NOTHING if condition is Condition.SOUND and not how.check else Action.STORE
    # A pack has been repaired as a whole, before its files came up.
    return Action.NOTHING if before.pack else Action.REPAIR
