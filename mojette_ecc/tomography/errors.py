"""What can go wrong with line sums that are well formed. Bad input raises `UsageError`."""

from mojette_ecc.errors import RestoreError


class NotCorrectableError(RestoreError):
    """No consistent set of line sums was found within the limits given."""


class InconsistentError(RestoreError):
    """No grid has these line sums."""


class NotUniqueError(RestoreError):
    """More than one grid has these line sums."""
