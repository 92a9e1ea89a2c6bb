import random

import pytest

from mojette_ecc import UsageError
from mojette_ecc.codec.geometry import Code
from mojette_ecc.format.planning import choose_layout, longest_stripe, plan_layout
from mojette_ecc.format.record import make_record, parse_record

LAYOUTS = pytest.mark.parametrize("systematic", [False, True])


@LAYOUTS
def test_storage_stays_within_its_bound(systematic):
    rng = random.Random(1)
    for total in range(1, 21):
        for needed in range(1, total + 1):
            code = Code(needed, total - needed, systematic)
            ratio, extra = (1.04, 1024) if (needed, total) == (4, 6) else (1.05, 4096)
            for size in [
                0,
                1,
                *(int(2 ** rng.uniform(0, 36)) for _ in range(300 if total == 6 else 12)),
            ]:
                for description_size in (23, 23 + 255):
                    stored = sum(plan_layout(code, size, description_size).shard_sizes)
                    assert stored <= ratio * total / needed * size + extra * total, (code, size)


@LAYOUTS
def test_every_code_stays_within_the_readers_limits(systematic):
    for total in range(1, 65):
        for needed in range(1, total + 1):
            code = Code(needed, total - needed, systematic)
            plan = plan_layout(code, longest_stripe(plan_layout(code, 0).layout))
            record = make_record(bytes(8), plan.layout, 0, plan.last, 0, bytes(16))
            assert parse_record(record.head) == record


@LAYOUTS
def test_small_inputs_are_lean_wherever_the_format_allows(systematic):
    rng, over = random.Random(2), set()
    for total in range(1, 15):
        for needed in range(1, total + 1):
            code, extra = Code(needed, total - needed, systematic), 200 if total <= 8 else 300
            edge = longest_stripe(choose_layout(code, 23))
            for size in [0, 1, edge + 1, *(int(2 ** rng.uniform(0, 25)) for _ in range(100))]:
                plan = plan_layout(code, size)
                if sum(plan.shard_sizes) > 1.06 * total / needed * size + extra * total:
                    assert plan.last.geometry.cell == 4
                    assert size < 7000
                    over.add((needed, total - needed))
    assert over == (set() if systematic else {(8, 0), (12, 2), (13, 0), (13, 1), (14, 0)})


def test_a_file_of_16_mib_or_more_has_one_cell_to_a_sector():
    rng = random.Random(3)
    for size in [16 << 20, *(rng.randrange(16 << 20, 64 << 20) for _ in range(2000))]:
        assert plan_layout(Code(4, 2), size).last.geometry.cell == 4032


@LAYOUTS
@pytest.mark.parametrize(("needed", "spare"), [(1, 1), (4, 2), (10, 4), (17, 3)])
@pytest.mark.parametrize("wanted", [256 << 10, 1_000_000, 16 << 20])
def test_a_chosen_stripe_size_is_kept_to_at_a_modest_cost(needed, spare, systematic, wanted):
    code, size = Code(needed, spare, systematic), 1 << 30
    plan = plan_layout(code, size, stripe_size=wanted)
    assert 0.7 * wanted < plan.layout.stripe_bytes <= wanted
    assert sum(plan.shard_sizes) <= (1.05 if needed <= 4 else 1.15) * code.shards / needed * size
    record = make_record(bytes(8), plan.layout, plan.stripes - 1, plan.last, 0, bytes(16))
    assert parse_record(record.head) == record


@pytest.mark.parametrize("wanted", [0, -1, 1.5, "1MiB", 4096, 64 << 20])
def test_a_stripe_size_that_cannot_be_had_is_refused(wanted):
    with pytest.raises(UsageError, match=r"positive number|whole number|from 16KiB to 32768KiB"):
        choose_layout(Code(4, 2), 23, wanted)
