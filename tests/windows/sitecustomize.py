"""Loaded by every Python under Wine, to make up for two calls that Wine 8 has only as stubs."""

import _winapi
import ctypes
import os

PRIVILEGE_NOT_HELD = 1314

# Calling it ends the process. Without it, shutil copies files in Python.
if hasattr(_winapi, "CopyFile2"):
    del _winapi.CopyFile2


def refuse_link(*arguments, **options):
    """As Windows refuses an ordinary user. Wine reports success, and makes no link."""
    raise ctypes.WinError(PRIVILEGE_NOT_HELD)


os.symlink = refuse_link
