"""The sets or paths that a verb is limited to."""

import os
from collections.abc import Iterable
from typing import TypeAlias

Which: TypeAlias = str | Iterable[str] | None


def as_names(which: Which) -> list[str]:
    """None stands for everything, and gives no names."""
    if which is None:
        return []
    if isinstance(which, str | os.PathLike):
        return [os.fspath(which)]
    return list(dict.fromkeys(map(os.fspath, which)))
