"""What the kernel does to, and says about, the process that it runs in."""

import os
import platform
import subprocess
import sys

import pytest

from mojette_ecc import kernel

# The last block pins the top of the heap, so only blocks with pages of their own can go back.
FREEING = """
import os, sys, mojette_ecc
from mojette_ecc import kernel
def resident(): return int(open("/proc/self/statm").read().split()[1]) * os.sysconf("SC_PAGESIZE")
shards = mojette_ecc.encode(bytes(int(sys.argv[1])))
data = mojette_ecc.decode(shards[2:])
if sys.argv[2] == "tuned": kernel.keep_freed_memory()
before = resident()
blocks = [b"x" * (10 << 20) for _ in range(16)]
del blocks[:-1]
print((resident() - before) >> 20)
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="this is about glibc's allocator")
@pytest.mark.skipif("t" in getattr(sys, "abiflags", ""), reason="free-threaded Python has its own")
@pytest.mark.skipif("LD_PRELOAD" in os.environ, reason="another allocator may be in use")
@pytest.mark.parametrize(("size", "how"), [(1 << 20, ""), (6 << 20, ""), (1000, "tuned")])
def test_only_a_program_that_asks_has_its_allocator_tuned(size, how, monkeypatch):
    # A Dask cluster of an earlier test leaves this set, which switches off what is tested here.
    monkeypatch.delenv("MALLOC_TRIM_THRESHOLD_", raising=False)
    kept = int(subprocess.check_output([sys.executable, "-c", FREEING, str(size), how]))
    assert kept > 150 if how else kept < 15


def test_the_notice_is_only_for_a_fallback_that_nobody_chose(monkeypatch):
    monkeypatch.delenv("MOJETTE_KERNEL", raising=False)
    assert kernel.fallback_notice() is None
    monkeypatch.setattr(kernel, "available", lambda: ["numpy"])
    assert "GCC or Clang" in kernel.fallback_notice()
    monkeypatch.setenv("MOJETTE_KERNEL", "numpy")
    assert kernel.fallback_notice() is None
