"""Marks for tests of what a system does not have. Each says why it skips."""

import os
import sys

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
