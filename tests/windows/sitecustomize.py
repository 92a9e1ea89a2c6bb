"""Loaded by every Python under Wine, for the three ways in which Wine 8 is not like Windows."""

import _winapi
import ctypes
import os
import time

PRIVILEGE_NOT_HELD = 1314
TICK_NS = 15_625_000

# Calling it ends the process. Without it, shutil copies files in Python.
if hasattr(_winapi, "CopyFile2"):
    del _winapi.CopyFile2


def refuse_link(*arguments, **options):
    """As Windows refuses an ordinary user. Wine reports success, and makes no link."""
    raise ctypes.WinError(PRIVILEGE_NOT_HELD)


os.symlink = refuse_link


def coarse_time_ns(fine=time.time_ns):
    """The clock of Windows ticks 64 times a second. With Wine's, Dask waits for ever for a tick."""
    return fine() // TICK_NS * TICK_NS


time.time_ns = coarse_time_ns
time.time = staticmethod(lambda: coarse_time_ns() / 1e9)  # A class may keep it as an attribute.
