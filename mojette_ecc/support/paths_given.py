"""Check the paths, names and callbacks that the calls on files and places take."""

import functools
import os
from collections.abc import Callable, Collection
from typing import Any, ParamSpec, TypeAlias, TypeVar

from mojette_ecc.errors import UsageError
from mojette_ecc.support.arguments import as_iterator, check_callback, shown

Check: TypeAlias = Callable[[Any, str], Any]
"""Takes a value and its parameter's name. Returns what the call is to use, or raises UsageError."""

_P = ParamSpec("_P")
_R = TypeVar("_R")

# Linux's PATH_MAX. Longer bytes are data that was given in the place of a path.
_LONGEST_PATH_BYTES = 4096


def a_path(value: Any, what: str) -> Any:
    if not isinstance(value, str | bytes | os.PathLike):
        raise UsageError(f"{what}: expected a path, not {type(value).__name__}")
    path = os.fspath(value)
    if isinstance(path, bytes):
        if b"\0" in path or len(path) > _LONGEST_PATH_BYTES:
            raise UsageError(
                f"{what}: expected a path, not {len(path)} bytes of data. "
                "For data in memory call encode, and for shards in memory call decode."
            )
    elif "\0" in path or not _is_text(path):
        raise UsageError(f"{what}: {shown(path)} holds a character that no name can")
    return value


def a_name(value: Any, what: str) -> str:
    if not isinstance(value, str | os.PathLike):
        raise UsageError(f"{what}: expected a name, not {type(value).__name__}")
    return os.fsdecode(a_path(value, what))


def a_path_or_stream(value: Any, what: str) -> Any:
    return value if _is_stream(value) else a_path(value, what)


def one_or_more(check: Check) -> Check:
    def check_each(value: Any, what: str) -> Any:
        if isinstance(value, str | bytes | os.PathLike) or _is_stream(value):
            return check(value, what)
        checked = (check(each, what) for each in as_iterator(value, what))
        # An iterator may be over a piped archive, whose members can be read only in turn.
        return list(checked) if isinstance(value, Collection) else checked

    return check_each


def _a_callback(value: Any, what: str) -> Any:
    check_callback(value, what)
    return value


def _a_scheduler(value: Any, what: str) -> Any:
    if isinstance(value, str):
        return a_name(value, what)
    if not hasattr(value, "submit"):
        raise UsageError(f"{what}: expected an address or a Client, not {type(value).__name__}")
    return value


_USUAL: dict[str, Check] = {
    "places": one_or_more(a_path_or_stream),
    "source": a_path_or_stream,
    **dict.fromkeys(("output", "folder", "path", "data"), a_path),
    **dict.fromkeys(("which", "exclude"), one_or_more(a_name)),
    "only": one_or_more(a_path),
    "name": a_name,
    "progress": _a_callback,
    "scheduler": _a_scheduler,
}


def checks_arguments(**unusual: Check) -> Callable[[Callable[_P, _R]], Callable[_P, _R]]:
    """Check a public call's arguments by their names, before it has touched anything."""
    checks = _USUAL | unusual

    def decorate(call: Callable[_P, _R]) -> Callable[_P, _R]:
        positional = call.__code__.co_varnames[: call.__code__.co_argcount]
        required = positional[: len(positional) - len(call.__defaults__ or ())]

        def checked(name: str, value: Any) -> Any:
            if name not in checks or (value is None and name not in required):
                return value
            return checks[name](value, name)

        @functools.wraps(call)
        def checking(*args: Any, **keywords: Any) -> _R:
            first: Any = (*map(checked, positional, args), *args[len(positional) :])
            named: Any = {name: checked(name, value) for name, value in keywords.items()}
            return call(*first, **named)

        return checking

    return decorate


def _is_stream(value: object) -> bool:
    is_path = isinstance(value, os.PathLike)
    return not is_path and (hasattr(value, "read") or hasattr(value, "write"))


def _is_text(path: str) -> bool:
    """Lone surrogates stand for a name's odd bytes, or on Windows for themselves. Others cannot."""
    try:
        path.encode("utf-8", "surrogatepass" if os.name == "nt" else "surrogateescape")
    except UnicodeEncodeError:
        return False
    return True
