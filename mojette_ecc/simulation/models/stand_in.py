"""Ask the real decoder, about a stripe of noise that has the same damage.

Whether the search finds a flipped bit depends on the bits around it, so no rule on the places of
the damage can tell. Other data fares the same, except close to the search's limit.
"""

from functools import cached_property

import numpy as np
import xxhash

from mojette_ecc import kernel
from mojette_ecc.codec.symbols import digest_and_mask
from mojette_ecc.format.layout import DIGEST_BYTES
from mojette_ecc.format.planning import SetPlan
from mojette_ecc.format.record import Record, make_record
from mojette_ecc.format.writer import write_blocks
from mojette_ecc.shards.recover import gather, mend
from mojette_ecc.simulation.models.stripes import Wear


class StandIn:
    """One stripe of a set. It is encoded when it is first asked about, as few simulations do."""

    def __init__(self, plan: SetPlan, number: int) -> None:
        self._plan, self._number = plan, number

    def method(self, wear: Wear) -> str | None:
        """What restores it, or None."""
        record, right = self._stored
        blocks = {s: block.copy() for s, block in enumerate(right) if s not in wear.missing}
        for damage in wear.damage:
            damage.apply(blocks[damage.shard])
        pieces = [(shard, 0, block) for shard, block in blocks.items()]
        out = memoryview(bytearray(record.stripe.length))
        mended = mend(record, gather(record, pieces, checksums=True), out, checksums=True)
        return None if mended is None else mended.method

    @cached_property
    def _stored(self) -> tuple[Record, list[bytearray]]:
        layout, stripe = self._plan.layout, self._plan.stripe(self._number)
        # A seed that no user gives, so that the real bytes of a simulation are other bytes.
        data = np.random.default_rng(xxhash.xxh3_64_intdigest(b"stand-in")).bytes(stripe.length)
        digest, mask = digest_and_mask(kernel.active(), data)
        record = make_record(digest[:8], layout, self._number, stripe, mask, digest)
        blocks = [bytearray(size) for size in stripe.block_sizes]
        description = bytes(layout.description_size)
        write_blocks(kernel.active(), record, data, description, bytes(DIGEST_BYTES), blocks)
        return record, blocks
