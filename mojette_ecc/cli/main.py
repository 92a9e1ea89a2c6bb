"""The command's entry point."""

import gc
from collections.abc import Sequence


def main(argv: Sequence[str] | None = None) -> int:
    """Without `argv` the process is ours, and is tuned for one command."""
    if argv is None:
        # Loading makes many objects and no garbage, so looking for some only takes time.
        gc.disable()
    from mojette_ecc.cli.running import run

    code = run(argv)
    if argv is None:
        # Nor need Python look for any on its way out.
        gc.freeze()
    return code
