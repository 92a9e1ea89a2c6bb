"""Tell a side-car from other things. The code for shards must not take its index for a set."""

import os
import re
from contextlib import suppress

SUFFIX = ".mjp"
MAGIC = b"\x89MJP\r\n\x1a\n"
INDEX = re.compile(r"index\.([0-9]{1,18})\.[0-9](\.x3)?")
UNDO = re.compile(r"undo\.([0-9]{1,18})\.([0-9]{1,18})")
_HIDDEN_UNDO = re.compile(rf"\.mojette-[0-9a-f]{{16}}\.{UNDO.pattern}")
_GROUP = re.compile(r"group\.[0-9a-f]{16}")


def is_part(name: str) -> bool:
    """Whether a file in a folder's side-car bears this name."""
    return bool(INDEX.fullmatch(name) or _GROUP.fullmatch(name))


def is_undo_record(name: str) -> bool:
    """For a name outside a folder's side-car."""
    return _HIDDEN_UNDO.fullmatch(name) is not None


def is_surely_sidecar(path: str) -> bool:
    """By name and content, as other programs use the ending too."""
    with suppress(OSError):
        if path.endswith(SUFFIX) and not os.path.islink(path):
            if os.path.isdir(path):
                return any(map(is_part, os.listdir(path)))
            return os.path.isfile(path) and _has_magic(path)
    return False


def _has_magic(path: str) -> bool:
    with open(path, "rb") as file:
        return file.read(len(MAGIC)) == MAGIC


def is_sidecar(path: str) -> bool:
    with suppress(OSError):
        if os.path.isdir(path):
            if path.rstrip(os.sep).endswith(SUFFIX) and not os.access(path, os.R_OK):
                return True
            return path.rstrip(os.sep).endswith(SUFFIX) and any(map(is_part, os.listdir(path)))
        if os.path.isfile(path):
            return path.endswith(SUFFIX) or _has_magic(path)
    return False
