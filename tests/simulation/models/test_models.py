from collections import Counter
from itertools import combinations
from random import Random

import pytest

from bench.simulator import SETS, compare_with_decoder
from mojette_ecc.codec.geometry import Code, Geometry
from mojette_ecc.codec.holes import determined
from mojette_ecc.simulation.models import stripe_model
from mojette_ecc.simulation.models.ghosts import hides_ghost, longest_run
from mojette_ecc.simulation.models.mojette import MojetteModel
from mojette_ecc.simulation.models.stripes import ShardDamage, Wear
from tests.simulation.scenarios import scenario


def model_of(kind):
    return stripe_model(scenario(scheme=[{"kind": kind}]).schemes[0], 1 << 30)


def dead(shard, first, count=1):
    return ShardDamage(shard, range(first, first + count))


def flip(shard, sector, byte=1000):
    return ShardDamage(shard, range(sector, sector + 1), 8 * byte)


@pytest.mark.parametrize(
    ("missing", "damage", "survivors"),
    [
        ({0, 1}, [], {"block", "sector", "mojette", "systematic"}),
        ({0, 1, 2}, [], set()),
        (set(), [dead(s, 9 * s) for s in range(6)], {"block", "sector", "mojette", "systematic"}),
        ({5}, [flip(0, 3), flip(1, 40)], {"sector", "mojette", "systematic"}),
        ({5}, [dead(0, 3), dead(1, 3)], {"mojette", "systematic"}),
        ({4, 5}, [dead(0, 50, 3)], {"mojette"}),
        ({4, 5}, [flip(0, 9 * i, 100 * i) for i in range(1, 20)], {"mojette"}),
        ({4, 5}, [dead(0, 50, 30)], set()),
    ],
)
def test_each_scheme_survives_what_its_best_decoder_can(missing, damage, survivors):
    kinds = ["reed-solomon-block", "reed-solomon-sector", "mojette", "mojette-systematic"]
    wear = Wear(missing, tuple(damage))
    assert {k.split("-")[-1] for k in kinds if not model_of(k).bytes_lost(wear)} == survivors


def test_only_flips_that_the_theorems_leave_over_are_put_to_the_real_decoder():
    model, random = MojetteModel(Code(4, 2), 256 << 10), Random(0)
    flips = [flip(n % 6, random.randrange(16), random.randrange(4096)) for n in range(1000)]
    light, heavy = Wear(set(), tuple(flips[:12])), Wear(set(), tuple(flips))
    no_spare = Wear({4, 5}, tuple(each for each in flips if each.shard < 4))
    assert [model.is_searched(wear) for wear in (light, heavy, no_spare)] == [False, True, False]
    assert [model.bytes_lost(wear) > 0 for wear in (light, heavy, no_spare)] == [False, False, True]
    assert (model.method(light), model.method(heavy)) == ("prony", "search")


def test_replication_pieces_its_copies_together():
    copies = model_of("replication")
    assert copies.bytes_lost(Wear({0}, (dead(1, 0, 5), dead(2, 5, 5)))) == 0
    assert copies.bytes_lost(Wear({0}, (dead(1, 0, 7), dead(2, 5, 5)))) == 2 * 4096


def test_reed_solomon_mends_no_more_than_its_checksums_force_it_to():
    wear = Wear(set(), (flip(0, 3),))
    assert model_of("reed-solomon-sector").mending_traffic(wear) == 5 * 4096
    assert model_of("reed-solomon-block").mending_traffic(wear) == 5 << 20


def test_the_formula_for_one_run_of_holes_agrees_with_the_rank_test():
    random, verdicts = Random(0), Counter()
    for code, columns in (Code(4, 2), 30), (Code(2, 3), 9), (Code(5, 2), 8), (Code(1, 1), 4):
        geometry = Geometry(code, 4, columns)
        for shards in combinations(range(code.shards), code.needed):
            for shard in shards:
                others, lines = set(shards) - {shard}, geometry.lines(shard)
                for _ in range(4):
                    start = random.randrange(lines)
                    length = max(1, longest_run(geometry, shard, others) + random.randint(0, 3))
                    run = range(start, min(lines, start + length))
                    fixed = determined(geometry, dict.fromkeys(others, ()) | {shard: run})
                    assert hides_ghost(geometry, shard, others, run) != fixed
                    verdicts[fixed] += 1
    assert verdicts.total() == 4 * (60 + 20 + 105 + 2)
    assert min(verdicts[True], verdicts[False]) > 100


def test_the_model_agrees_with_the_decoder_at_the_limit():
    # These take seconds each to find the search's limit. Patterns 2, 10, 14 and 75 stand for them.
    slow = {18, 21, 25, 44, 63, 67, 79}
    quick = [n for n in range(80) if SETS[n % len(SETS)][1] < 1 << 20 and n not in slow]
    outcomes = Counter(compare_with_decoder(number)[1:] for number in quick)
    assert outcomes.total() == 69
    assert min(outcomes[True, True], outcomes[False, False]) > 20
    assert outcomes[True, False] + outcomes[False, True] <= 1


def test_small_objects_cost_more_space():
    small, large = (MojetteModel(Code(4, 2), size).overhead for size in (4096, 1 << 30))
    assert 1.5 < large < 1.56 < small
