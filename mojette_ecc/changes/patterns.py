"""The patterns of --exclude."""

import fnmatch
import os
import re
from collections.abc import Iterable, Sequence

from mojette_ecc.errors import UsageError


class Patterns:
    """Shell patterns, read as in .gitignore.

    One with no slash matches a name at any depth. One with a slash matches a path from the top,
    in which `**` stands for any number of folders. A slash at the end asks for a folder. A `!` in
    front takes back what earlier patterns matched.
    """

    def __init__(self, patterns: str | Iterable[str] | None = None) -> None:
        listed = [patterns] if isinstance(patterns, str | os.PathLike) else patterns or ()
        self._rules = [_compile(os.fspath(pattern)) for pattern in listed]

    def __bool__(self) -> bool:
        return bool(self._rules)

    def match(self, parts: Sequence[str], is_folder: bool) -> bool:
        """Whether this entry itself matches. The caller leaves out what lies below it."""
        for steps, folders_only, excludes in reversed(self._rules):
            if (is_folder or not folders_only) and _fits(steps, parts):
                return excludes
        return False


_Steps = Sequence[re.Pattern[str] | None]


def _compile(pattern: str) -> tuple[_Steps, bool, bool]:
    text = pattern.removeprefix("!").replace(os.sep, "/")
    steps = [step for step in text.split("/") if step not in ("", ".")]
    if not steps:
        raise UsageError(f"{pattern!r} is not a pattern for a name or a path")
    if "/" not in text.rstrip("/"):
        steps.insert(0, "**")
    compiled = [None if step == "**" else re.compile(fnmatch.translate(step)) for step in steps]
    return compiled, text.endswith("/"), not pattern.startswith("!")


def _fits(steps: _Steps, parts: Sequence[str]) -> bool:
    if not steps or not parts:
        return not steps and not parts
    if steps[0] is None:
        starts = range(len(parts)) if len(steps) > 1 else (len(parts),)
        return any(_fits(steps[1:], parts[start:]) for start in starts)
    return bool(steps[0].match(parts[0])) and _fits(steps[1:], parts[1:])
