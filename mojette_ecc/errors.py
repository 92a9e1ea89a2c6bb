"""The errors that the library raises. The command turns each kind into an exit code."""

import errno


class MojetteError(Exception):
    """The base of every error that this package raises on purpose."""


class UsageError(MojetteError, ValueError):
    """The request itself is wrong: a bad argument, or an output that already exists."""


class AmbiguousSetError(UsageError):
    """The shards belong to several sets, and the work needs one."""


class NotFoundError(UsageError, FileNotFoundError):
    """The places hold nothing of that name. What they list but have lost is a RestoreError."""


class RestoreError(MojetteError):
    """The shards given do not hold enough to restore the data."""


class NoShardsError(RestoreError):
    """Nothing that was given holds a shard. Callers see a RestoreError."""


class StorageError(MojetteError, OSError):
    """A file, stream or place could not be read or written."""


def is_lack_of_room(error: BaseException | None) -> bool:
    """Whether a full disk or quota lies at the root of this error."""
    seen = set()
    while error is not None and id(error) not in seen:
        if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT):
            return True
        seen.add(id(error))
        # `raise error from error` makes an error its own cause, and leaves the first as context.
        has_cause = error.__cause__ is not None and error.__cause__ is not error
        error = error.__cause__ if has_cause else error.__context__
    return False
