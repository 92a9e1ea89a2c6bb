"""Measure the simulator: against formulas, published figures and the decoder, and in time.

Run `python -m bench.simulator` from the root of the repository.
"""

import math
import time
import tomllib
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from itertools import repeat
from pathlib import Path
from random import Random
from typing import Any

from mojette_ecc.cli.main import main
from mojette_ecc.codec.geometry import Code
from mojette_ecc.kernel.interface import SECTOR
from mojette_ecc.simulation import Estimate, durability, simulate
from mojette_ecc.simulation.engine.real_bytes import RealStore
from mojette_ecc.simulation.models.mojette import MojetteModel
from mojette_ecc.simulation.models.stripes import ShardDamage, Wear

SCENARIOS = Path(__file__).parents[1] / "examples" / "scenarios"
PATTERNS = 1000
# Slow sets come up less often, to keep the run short.
SETS = [
    (Code(4, 2), 4 << 20),
    (Code(8, 3), 256 << 10),
    *[(Code(4, 2), 256 << 10)] * 8,
    *[(Code(2, 1), 256 << 10)] * 3,
    *[(Code(4, 2, systematic=True), 512 << 10)] * 5,
    *[(Code(10, 4, systematic=True), 512 << 10)] * 2,
]
FAULTS = {
    "dead sectors": ["sector"],
    "bursts": ["burst"],
    "flipped bits": ["flip"],
    "all three": ["sector", "burst", "flip", "flip"],
}
BY_SEARCH = "any, at half or twice the search's limit"
MARGIN = 2


def run() -> str:
    return "\n\n".join([_closed_form(), _decoder(), _scaling(), _examples()]) + "\n"


def chain_scenario(
    needed: int, spare: int, rate: float, days: float, model: str, **settings: Any
) -> dict[str, Any]:
    """Return the scenario that makes the same assumptions as the Markov chain."""
    return {
        "run": settings,
        "cluster": {"disks_per_node": needed + spare, "disk_size": "1 TB"},
        "data": {"size": "500 GB"},
        "faults": {"disk_failure_rate": rate},
        "repair": {
            "rebuild_time": f"{days} days",
            "distribution": "exponential",
            "concurrent": 1 if model == "serial" else needed + spare,
        },
        "scheme": [{"kind": "mojette", "needed": needed, "spare": spare}],
    }


def mlec_nines(spare: int, afr: float, declustered: bool, probes: int) -> Estimate:
    """Return the nines of 16+`spare` on the parameters of MLEC-Sim's plots.

    They are three groups' worth of full 20 TB disks. Its RAID rebuilds share one disk's speed.
    """
    speed = {2: 100, 3: 40}[spare]
    repair = {"rebuild": "declustered"} if declustered else {"bandwidth": f"{17 * speed} MB/s"}
    scenario = {
        "run": {"duration": "1 year", "trials": 20, "probes": probes},
        "cluster": {"disks_per_node": 3 * (16 + spare), "disk_size": "21 TB"},
        "data": {"size": "960 TB", "groups_per_disk": 100 if declustered else 1},
        "faults": {"disk_failure_rate": -math.log1p(-afr)},
        "repair": {"disk_speed": f"{speed} MB/s", **repair},
        "scheme": [{"kind": "reed-solomon-sector", "needed": 16, "spare": spare}],
    }
    return simulate(scenario, workers=1).schemes[0].annual_nines


def compare_with_decoder(number: int, margin: int = MARGIN) -> tuple[str, bool, bool]:
    """Return one seeded pattern's kind, and whether the model and the decoder restore it."""
    turn, which = divmod(number, len(SETS))
    model, kind = MojetteModel(*SETS[which]), list(FAULTS)[(turn + which) % len(FAULTS)]
    wear, by_search = _at_the_limit(model, FAULTS[kind], Random(number), margin)
    store = RealStore(model, groups=1, stripes=1, seed=number)
    for shard in wear.missing:
        store.erase(0, shard)
    for damage in wear.damage:
        store.spoil(0, 0, damage)
    restored = not store.bytes_lost(0, range(1), wear)
    if store.mismatches:
        raise RuntimeError(f"the decoder returned wrong bytes for pattern {number}")
    return BY_SEARCH if by_search else kind, not model.bytes_lost(wear), restored


def _at_the_limit(
    model: MojetteModel, kinds: list[str], random: Random, margin: int
) -> tuple[Wear, bool]:
    """Draw faults until the model gives up. Return the pattern with or without the last one.

    Also say whether the search set that limit. It then depends on the data, so it is found only to
    within a quarter, and the pattern has `margin` times fewer or more faults.
    """
    missing = set(random.sample(range(model.width), random.randint(0, model.spare)))
    present = [shard for shard in range(model.width) if shard not in missing]
    faults: list[ShardDamage] = []
    beyond = random.random() < 0.5

    def wear(count: int) -> Wear:
        while len(faults) < count:
            kind, shard = random.choice(kinds), random.choice(present)
            first = random.randrange(sectors := model.shard_sectors[shard])
            end = min(sectors, first + (random.randint(2, 8) if kind == "burst" else 1))
            bit = random.randrange(8 * SECTOR) if kind == "flip" else None
            faults.append(ShardDamage(shard, range(first, end), bit))
        return Wear(missing, tuple(faults[:count]))

    survived, lost = 0, 1
    while not model.bytes_lost(wear(lost)):
        survived, lost = lost, 4 * lost
    while lost - survived > (max(1, lost // 4) if model.is_searched(wear(lost)) else 1):
        middle = (survived + lost) // 2
        survived, lost = (survived, middle) if model.bytes_lost(wear(middle)) else (middle, lost)
    if model.is_searched(wear(lost)):
        return wear(lost * margin if beyond else survived // margin), True
    return wear(lost if beyond else survived), False


def _closed_form() -> str:
    rows = []
    for model in "parallel", "serial":
        exact = durability(4, 2, 1, 36.5, model=model).mttdl_years
        common = chain_scenario(4, 2, 1, 36.5, model, duration="200 years", trials=20, probes=0)
        found = simulate(common).schemes[0].mttdl_years
        measured = f"{found.value:.3f} ({found.low:.3f} to {found.high:.3f})"
        rows.append([f"4+2, {model}", f"{exact:.3f}", measured])
    for model in "parallel", "serial":
        exact = durability(17, 3, 0.00405, 6.5, model=model).mttdl_years
        rare = chain_scenario(17, 3, 0.00405, 6.5, model, trials=100, probes=80)
        found = simulate(rare).schemes[0].mttdl_years
        error = found.value / exact - 1
        measured = f"{found.value:.3g} ({found.low:.3g} to {found.high:.3g}), {error:+.1%}"
        rows.append([f"17+3, {model}", f"{exact:.3g}", measured])
    return _section(
        "Against the closed form",
        ["MTTDL in years", "exact", "simulated (95% interval)"],
        rows,
        "Exponential times, disk failures only, seed 0. 4+2 (rate 1, repair 36.5 days) counts the "
        "losses in 4,000 years. 17+3 (rate 0.00405, repair 6.5 days) takes 8,000 probes.",
    )


def _decoder() -> str:
    with ProcessPoolExecutor() as pool:
        results = list(pool.map(compare_with_decoder, range(PATTERNS), chunksize=10))
        searched = [number for number, result in enumerate(results) if result[0] == BY_SEARCH]
        close = list(pool.map(compare_with_decoder, searched[::2], repeat(1)))
    outcomes, kinds = Counter(results), [*FAULTS, BY_SEARCH]
    pairs = [(True, True), (False, False), (True, False), (False, True)]
    rows = [[kind, *(outcomes[kind, *pair] for pair in pairs)] for kind in kinds]
    totals = [sum(outcomes[kind, *pair] for kind in kinds) for pair in pairs]
    agreed = sum(totals[:2]) / PATTERNS
    rows.append([f"total: {agreed:.1%} agree", *totals])
    verdicts = ["both restore", "neither", "only the model", "only the decoder"]
    return _section(
        "Against the real decoder",
        ["damage", *verdicts],
        rows,
        f"{PATTERNS:,} seeded patterns on 2+1, 4+2 and 8+3, and on systematic 4+2 and 10+4, with "
        "stripes of 256 KiB to 4 MiB and 0 to m shards gone. Faults are added until the model "
        "gives up, and a coin decides whether the last one stays. Where it is the search that "
        "gives up, the limit depends on the data, which the model does not have. There the coin "
        "halves or doubles the faults. Without that margin, within a quarter of the limit, the "
        f"two agree on {sum(model == real for _, model, real in close)} of {len(close)} such "
        "patterns.",
    )


def _scaling() -> str:
    scenario = tomllib.loads((SCENARIOS / "cluster.toml").read_text(encoding="utf-8"))
    scenario["run"] |= {"trials": 2, "probes": 0}
    scenario["scheme"] = [each for each in scenario["scheme"] if each["kind"] == "mojette"]

    def seconds(racks: int) -> float:
        scenario["cluster"]["racks"] = racks
        scenario["data"]["size"] = f"{racks / 2} PB"
        scenario["repair"]["bandwidth"] = f"{racks} Gbit/s"
        scenario["run"]["seed"] = racks + len(times)
        start = time.process_time()
        simulate(scenario, workers=1)
        return time.process_time() - start

    times: list[tuple[float, float]] = []
    for _ in range(3):
        times.append((seconds(10), seconds(100)))
    small, large = (sorted(column)[1] for column in zip(*times, strict=True))
    measured = f"{large / small:.1f}x ({small:.2f} s and {large:.2f} s)"
    return (
        f"### Scaling\n\nFrom 1,000 disks to 10,000, CPU time grows {measured}. That is "
        "`cluster.toml`'s Mojette scheme, two trials in one process, as the median of three seeds. "
        "Probes are off, as they would flatter the ratio."
    )


def _examples() -> str:
    rows = []
    for path in sorted(SCENARIOS.glob("*.toml")):
        start = time.perf_counter()
        simulate(path)
        elapsed = time.perf_counter() - start
        rows.append([f"`{path.name}`", f"{elapsed:.1f} s"])
    words = ["plan", "--disks", "60", "--disk-size", "20TB", "--nines", "11"]
    start = time.perf_counter()
    status = main([*words, "--quiet"])
    elapsed = time.perf_counter() - start
    if status:
        raise AssertionError(f"mojette plan exited with {status}")
    rows.append([f"`mojette {' '.join(words)}`", f"{elapsed:.1f} s"])
    times = ", ".join(" ".join(row) for row in rows)
    return f"### Example scenarios\n\nOn all cores: {times}."


def _section(title: str, headings: list[str], rows: list[list[Any]], method: str) -> str:
    lines = [headings, ["---"] * len(headings), *rows]
    table = "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)
    return f"### {title}\n\n{table}\n\n{method}"


if __name__ == "__main__":
    print(run(), end="")
