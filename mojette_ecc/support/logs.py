"""Python's `logging`, loaded only once something may log. Loading it slows every short command."""

from collections.abc import Callable
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import logging

set_ups: list[Callable[[], None]] = []
"""What the program wants done before the first message. The library itself adds none."""


def set_up() -> None:
    """Call this before loading a package that logs."""
    while set_ups:
        set_ups.pop()()


def logger() -> "logging.Logger":
    import logging

    set_up()
    return logging.getLogger("mojette_ecc")
