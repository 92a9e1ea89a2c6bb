"""Marks for tests of what a system does not have. Each says why it skips."""

import os
import sys
import traceback

import pytest

WINDOWS = sys.platform == "win32"


def not_on_windows(reason):
    return pytest.mark.skipif(WINDOWS, reason=reason)


only_on_windows = pytest.mark.skipif(not WINDOWS, reason="this is about Windows: `make windows`")
needs_fork = pytest.mark.skipif(not hasattr(os, "fork"), reason="this system cannot fork")
needs_links = not_on_windows("an ordinary user of Windows cannot make symbolic links")
needs_modes = not_on_windows("Windows has no permission bits")
needs_any_name = not_on_windows("Windows cannot give a file these names")
needs_signals = not_on_windows("Windows has no such signals")
needs_special_files = not_on_windows("Windows has no pipes or devices among its files")


_LACKING_CALLS = {"fork", "mkfifo", "mknod", "chown", "geteuid", "seteuid", "setuid", "openpty"}
_WINDOWS_ERRORS = {1314: needs_links.kwargs["reason"], 123: needs_any_name.kwargs["reason"]}


def lack_behind(error):
    """What Windows lacks, if a test failed only in setting its own scene. Otherwise None.

    An error that has passed through the package is never excused.
    """
    modules = (f.f_globals.get("__name__", "") for f, _ in traceback.walk_tb(error.__traceback__))
    if not WINDOWS or any(name.partition(".")[0] == "mojette_ecc" for name in modules):
        return None
    if isinstance(error, AttributeError) and error.obj is os and error.name in _LACKING_CALLS:
        return f"Windows has no os.{error.name}"
    return _WINDOWS_ERRORS.get(getattr(error, "winerror", None))
