"""The hot loops, in C and in NumPy, behind one interface."""

import os
from functools import cache, partial
from types import SimpleNamespace
from typing import cast

from mojette_ecc.errors import UsageError
from mojette_ecc.kernel.interface import Kernel

NAMES = ("avx512", "avx2", "portable", "numpy")

try:
    # os.environ finds a variable unset by raising, which is slow beside coding a small object.
    from mojette_ecc.kernel._native import requested as requested
except ImportError:

    def requested() -> str:
        return os.environ.get("MOJETTE_KERNEL", "")


def available() -> list[str]:
    """The kernels that this install and processor can run, fastest first."""
    try:
        import mojette_ecc.kernel._native as native
    except ImportError:
        return ["numpy"]
    return [name for name in NAMES if name == "numpy" or native.supports(name)]


def fallback_notice() -> str | None:
    """What to tell a user who has the NumPy kernel without having asked for it."""
    if requested().strip() or available() != ["numpy"]:
        return None
    return (
        "the C kernel was not built, so the much slower NumPy kernel is in use. Install GCC or "
        "Clang and Python's headers, then reinstall mojette-ecc with pip's --force-reinstall "
        "--no-cache-dir. MOJETTE_KERNEL=numpy hides this notice."
    )


def keep_freed_memory() -> None:
    """Tune the allocator of the whole process, which only the program that owns it may do.

    glibc hands freed memory back once it exceeds twice the largest block freed so far, and fresh
    pages cost more than coding them. Freeing one large block, never touched, moves that mark.
    """
    bytes(16 << 20)


def active() -> Kernel:
    """The kernel named by MOJETTE_KERNEL, or else the fastest."""
    return load(requested())


@cache
def load(name: str) -> Kernel:
    usable = available()
    name = name.strip().lower() or usable[0]
    if name not in usable:
        problem = "cannot run here" if name in NAMES else "is not a kernel"
        raise UsageError(f"MOJETTE_KERNEL={name} {problem}. Choose from: {', '.join(usable)}.")
    if name == "numpy":
        from mojette_ecc.kernel.reference import NumpyKernel

        return NumpyKernel()

    import mojette_ecc.kernel._native as native

    loops = (
        "survey",
        "project",
        "peel",
        "check",
        "replay",
        "sign",
        "spread",
        "vote",
        "encode_small",
        "decode_small",
        "decode_small_into",
        "rebuild_small",
        "inspect_small",
    )
    bound = {operation: partial(getattr(native, operation), name) for operation in loops}
    shared = {
        operation: getattr(native, operation)
        for operation in ("allocate", "address", "plan", "search")
    }
    return cast(Kernel, SimpleNamespace(name=name, **bound, **shared))
