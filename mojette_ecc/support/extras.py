"""Optional dependencies, imported when first needed."""

import importlib
from types import ModuleType

from mojette_ecc.errors import UsageError
from mojette_ecc.support import logs


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """Import `module`, or say which extra provides it."""
    logs.set_up()
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise UsageError(
            f"{purpose} needs the package {module}, which is not installed.\n"
            f"In a clone of mojette-ecc, run: pip install '.[{extra}]'"
        ) from error
