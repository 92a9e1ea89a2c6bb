"""A file that root or a colleague writes in a repair must stay within its owner's reach."""

import os
import stat
import sys
from contextlib import suppress


def hand_over(path: str, like: os.stat_result, mode: int | None = None) -> bool:
    """Give a new file the owner and group of another, as far as we may, and this mode.

    Returns whether that owner can read it.
    """
    if sys.platform == "win32":
        return True
    status = os.lstat(path)
    if (status.st_uid, status.st_gid) != (like.st_uid, like.st_gid):
        for user in (like.st_uid, -1):
            with suppress(OSError):
                os.chown(path, user, like.st_gid)
                break
        status = os.lstat(path)
    same_group = status.st_gid == like.st_gid
    if mode is not None:
        with suppress(OSError):
            # What was meant for one group is not for another.
            os.chmod(path, mode if same_group else mode & (~stat.S_IRWXG | (mode & 0o7) << 3))
        status = os.lstat(path)
    if status.st_uid == like.st_uid or like.st_uid == 0:
        return True
    return bool(status.st_mode & (stat.S_IRGRP if same_group else stat.S_IROTH))


def is_root() -> bool:
    return sys.platform != "win32" and os.geteuid() == 0
