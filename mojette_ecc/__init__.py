"""An erasure code that also corrects errors.

>>> import mojette_ecc
>>> shards = mojette_ecc.encode(b"some bytes", needed=4, spare=2)
>>> mojette_ecc.decode(shards[2:])
b'some bytes'

The public names are those listed here, in `mojette_ecc.tomography` and in
`mojette_ecc.simulation`. Every other module is internal.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from mojette_ecc.api.buffers import (
        decode,
        decode_into,
        encode,
        encode_into,
        rebuild,
        shard_sizes,
    )
    from mojette_ecc.api.file import open
    from mojette_ecc.api.inspection import ShardInfo, inspect_shard
    from mojette_ecc.api.streams import (
        decode_stream,
        encode_stream,
        repair_streams,
        verify_streams,
    )
    from mojette_ecc.errors import (
        AmbiguousSetError,
        MojetteError,
        NotFoundError,
        RestoreError,
        StorageError,
        UsageError,
    )
    from mojette_ecc.operations.decode.file import decode_file
    from mojette_ecc.operations.decode.tree import decode_tree
    from mojette_ecc.operations.encode.file import encode_file
    from mojette_ecc.operations.encode.tree import encode_tree
    from mojette_ecc.operations.info import info
    from mojette_ecc.operations.ls import Listed, ls
    from mojette_ecc.operations.protect import protect
    from mojette_ecc.operations.pruning.forget import forget
    from mojette_ecc.operations.recode.verb import recode
    from mojette_ecc.operations.repair.verb import repair
    from mojette_ecc.operations.verify import verify
    from mojette_ecc.reports.recoding import RecodeSummary
    from mojette_ecc.reports.removals import Removal
    from mojette_ecc.reports.sets import Damage, Guarantee, Report, SetInfo
    from mojette_ecc.reports.summary import Failure, Summary
    from mojette_ecc.sidecar.info import Capacity, SidecarInfo

__version__ = "1.2.0"

__all__ = [
    "AmbiguousSetError",
    "Capacity",
    "Damage",
    "Failure",
    "Guarantee",
    "Listed",
    "MojetteError",
    "NotFoundError",
    "RecodeSummary",
    "Removal",
    "Report",
    "RestoreError",
    "SetInfo",
    "ShardInfo",
    "SidecarInfo",
    "StorageError",
    "Summary",
    "UsageError",
    "decode",
    "decode_file",
    "decode_into",
    "decode_stream",
    "decode_tree",
    "encode",
    "encode_file",
    "encode_into",
    "encode_stream",
    "encode_tree",
    "forget",
    "info",
    "inspect_shard",
    "ls",
    "open",
    "protect",
    "rebuild",
    "recode",
    "repair",
    "repair_streams",
    "shard_sizes",
    "verify",
    "verify_streams",
]

# A module is loaded when one of its names is first used, so that the command starts fast.
_HOMES = {
    "errors": "AmbiguousSetError MojetteError NotFoundError RestoreError StorageError UsageError",
    "api.buffers": "decode decode_into encode encode_into rebuild shard_sizes",
    "api.inspection": "ShardInfo inspect_shard",
    "reports.sets": "Damage Guarantee Report SetInfo",
    "api.streams": "decode_stream encode_stream repair_streams verify_streams",
    "api.file": "open",
    "operations.ls": "Listed ls",
    "operations.decode.file": "decode_file",
    "reports.removals": "Removal",
    "reports.summary": "Failure Summary",
    "operations.decode.tree": "decode_tree",
    "operations.encode.tree": "encode_tree",
    "operations.pruning.forget": "forget",
    "operations.info": "info",
    "operations.protect": "protect",
    "sidecar.info": "Capacity SidecarInfo",
    "operations.repair.verb": "repair",
    "operations.recode.verb": "recode",
    "reports.recoding": "RecodeSummary",
    "operations.verify": "verify",
    "operations.encode.file": "encode_file",
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        for home, names in _HOMES.items():
            if name in names.split():
                globals()[name] = getattr(_import_module(f"{__name__}.{home}"), name)
                return globals()[name]
        if name in ("tomography", "simulation"):
            return _import_module(f"{__name__}.{name}")
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
