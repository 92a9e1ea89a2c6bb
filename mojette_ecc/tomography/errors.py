"""The errors of this package. Any other bad input raises a plain `UsageError`."""

from mojette_ecc.errors import RestoreError, UsageError


class NotCorrectableError(RestoreError):
    """No consistent set of line sums was found within the limits given."""


class InconsistentError(RestoreError):
    """No grid has these line sums."""


class NotUniqueError(RestoreError):
    """More than one grid has these line sums."""


class UnknownDirectionError(UsageError, KeyError):
    """A direction was asked for that has no projection."""

    def __str__(self) -> str:
        # KeyError would print the message in quotes, as if it were the key.
        return str(self.args[0])
