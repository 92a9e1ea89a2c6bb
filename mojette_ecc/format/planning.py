"""Choose a set's geometry. Only writers do this: a reader takes it from the shards.

Large cells are faster and survive more, but a projection's excess grows with them. So each stripe
gets the largest cell that keeps the set within its storage budget.
"""

from functools import lru_cache
from operator import add
from typing import NamedTuple

from mojette_ecc.codec.geometry import Code
from mojette_ecc.errors import UsageError
from mojette_ecc.format.description import FIXED_BYTES
from mojette_ecc.format.layout import Layout, StripeLayout
from mojette_ecc.format.record import MAX_STRIPE_BYTES, is_modest
from mojette_ecc.kernel.interface import PAYLOAD, SECTOR
from mojette_ecc.support.arguments import whole_number

CELLS = (4032, 2016, 1344, 1008, 672, 576, 448, 336, 192, 144, 64, 32, 16, 8, 4)
_MAX_COLUMNS = 0xFFFF


class Allowance(NamedTuple):
    """Each shard may take, on average, `percent` of its share of the input, and `extra` bytes."""

    percent: int
    extra: int

    def total(self, code: Code, size: int) -> int:
        return code.shards * (size * self.percent // (100 * code.needed) + self.extra)


_WORST_FOR_SHORT_STRIPES = Allowance(125, 0)


class SetPlan(NamedTuple):
    """The layout of an input of known size."""

    layout: Layout
    stripes: int
    last: StripeLayout
    shard_sizes: tuple[int, ...]
    mark: bytes
    """Goes into the set id. Release 1.0 knew only the first budget, and where the second changes
    the cell, the shards that it made of the same input must not pass for part of this set."""

    def stripe(self, index: int) -> StripeLayout:
        return self.last if index == self.stripes - 1 else self.layout.full_stripe(index)


def budgets(code: Code) -> tuple[Allowance, Allowance]:
    """One for every set, and one that is the tighter for small inputs."""
    if code.shards <= 8:
        return Allowance(104, 1024), Allowance(106, 200)
    if code.shards <= 20:
        return Allowance(105, 4096), Allowance(106, 300)
    return Allowance(108, 4096), Allowance(110, 300)


def choose_layout(code: Code, description_size: int, stripe_size: int | None = None) -> Layout:
    """With `stripe_size`, a full stripe holds that many bytes of the input or somewhat fewer."""
    if stripe_size is None:
        return _usual_layout(code, description_size)
    return _layout_of_size(code, description_size, whole_number(stripe_size, "a stripe size"))


@lru_cache(maxsize=128)
def _usual_layout(code: Code, description_size: int) -> Layout:
    # 261 sectors a row make a stripe of just over 4 MiB at 4+2. Wide codes take half, for memory.
    row = PAYLOAD * (261 if code.shards <= 8 else 131)
    budget = budgets(code)[0]._replace(extra=0)
    for cell in CELLS:
        layout = Layout(code, cell, row // cell, description_size)
        if sum(layout.full_stripe(0).block_sizes) <= budget.total(code, layout.stripe_bytes):
            break
    return layout


def longest_stripe(layout: Layout) -> int:
    """The last stripe takes in a small remainder, which alone would fill too few sectors."""
    return layout.stripe_bytes + layout.stripe_bytes // 8


def plan_layout(
    code: Code, size: int, description_size: int = FIXED_BYTES, stripe_size: int | None = None
) -> SetPlan:
    layout = choose_layout(code, description_size, stripe_size)
    index = max(0, -(-(size - longest_stripe(layout)) // layout.stripe_bytes))
    length = size - index * layout.stripe_bytes
    general, small = budgets(code)
    if index:
        before = [layout.offset(index, shard) for shard in range(code.shards)]
        room = general.total(code, size) - sum(before)
        if stripe_size is not None:
            # Short stripes may be over the budget already, and the last cannot make up for that.
            room = max(room, general.total(code, length))
        last = _last_stripe(layout, index, length, room)
        return SetPlan(layout, index + 1, last, tuple(map(add, before, last.block_sizes)), b"")
    last, mark = _last_stripe(layout, 0, size, general.total(code, size)), b""
    if sum(last.block_sizes) > (room := small.total(code, size)) and last.geometry.cell > CELLS[-1]:
        last = _last_stripe(layout, 0, size, room)
        mark = last.geometry.cell.to_bytes(2, "little")
    return SetPlan(layout, 1, last, last.block_sizes, mark)


def _last_stripe(layout: Layout, index: int, length: int, room: int) -> StripeLayout:
    """With the largest cell that lets its blocks fit in `room`, or else with the smallest."""
    code = layout.code
    # Most cells are ruled out by their excess and the tags alone, without working out the blocks.
    spare_bytes = room * PAYLOAD // SECTOR - length * code.shards // code.needed + code.shards
    excess = sum(code.excess)
    if index == 0:
        excess += code.shards  # The lead takes at least a cell.
    for cell in CELLS[CELLS.index(layout.cell) : -1]:
        if excess * cell <= spare_bytes:
            last = layout.last_stripe(index, length, cell)
            if sum(last.block_sizes) <= room:
                return last
    return layout.last_stripe(index, length, CELLS[-1])


@lru_cache(maxsize=128)
def _layout_of_size(code: Code, description_size: int, stripe_size: int) -> Layout:
    if stripe_size < 1:
        raise UsageError(f"a stripe size is a positive number of bytes, not {stripe_size}")
    if (layout := _best_within(code, description_size, stripe_size)) is not None:
        return layout
    sizes = [1 << power for power in range(12, 26)]
    usable = [size >> 10 for size in sizes if _best_within(code, description_size, size)]
    raise UsageError(
        f"a {code.needed}+{code.spare} code cannot have stripes of {stripe_size} bytes. "
        f"Choose a size from {usable[0]}KiB to {usable[-1]}KiB."
    )


def _best_within(code: Code, description_size: int, stripe_size: int) -> Layout | None:
    """The largest cell within the budget, or else the least storage, if that is tolerable."""
    if stripe_size > MAX_STRIPE_BYTES:
        return None
    row = stripe_size // (code.needed * PAYLOAD) * PAYLOAD
    # Blocks are padded to whole sectors, so either the shortest fills its last or the longest does.
    layouts = [
        Layout(code, cell, columns, description_size)
        for cell in CELLS
        for columns in (row // cell, row // cell - max(code.excess))
        if row // cell // 2 < columns <= _MAX_COLUMNS
    ]
    layouts = [
        each for each in layouts if is_modest(each.last_stripe(0, longest_stripe(each), each.cell))
    ]

    def stored(layout: Layout) -> int:
        return sum(layout.full_stripe(1).block_sizes)

    leanest = sorted(layouts, key=lambda each: stored(each) / each.stripe_bytes)
    usual = budgets(code)[0]._replace(extra=0)
    for budget, candidates in ((usual, layouts), (_WORST_FOR_SHORT_STRIPES, leanest)):
        for layout in candidates:
            if stored(layout) <= budget.total(code, layout.stripe_bytes):
                return layout
    return None
