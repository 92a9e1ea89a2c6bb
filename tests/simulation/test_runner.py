import json
import math
import re
import subprocess
import sys
import tomllib
from concurrent.futures import ThreadPoolExecutor

import pytest

from bench.simulator import chain_scenario
from mojette_ecc.errors import UsageError
from mojette_ecc.simulation import durability, html_report, simulate
from tests.simulation.scenarios import EXAMPLES, tables

MIXED = tables(
    run={"trials": 12, "probes": 2},
    faults={"disk_failure_rate": 0.3, "burst_rate": 2, "node_outage_rate": 3},
    scheme=[{"kind": "mojette"}, {"kind": "replication"}],
)


def test_the_seed_alone_decides_the_json():
    alone = simulate(MIXED, seed=5, workers=1).to_json()
    assert simulate(MIXED, seed=5, workers=3).to_json() == alone
    other = simulate(MIXED, seed=6, workers=1).to_json()
    assert json.loads(other)["schemes"] != json.loads(alone)["schemes"]


def test_a_program_with_threads_is_not_forked(monkeypatch):
    monkeypatch.delattr("os.fork", raising=False)
    with ThreadPoolExecutor(1) as thread:
        results = thread.submit(simulate, MIXED, workers=2).result()
    assert results.to_json() == simulate(MIXED, workers=1).to_json()


def test_dask_gives_the_same_json():
    distributed = pytest.importorskip("distributed")
    with distributed.LocalCluster(
        host="127.0.0.1",
        protocol="tcp",
        n_workers=2,
        threads_per_worker=2,
        processes=False,
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
    ) as cluster:
        remote = simulate(MIXED, scheduler=cluster.scheduler_address)
    assert remote.to_json() == simulate(MIXED, workers=1).to_json()


def test_a_scheme_fares_the_same_whatever_stands_beside_it():
    alone = simulate(MIXED | {"scheme": MIXED["scheme"][1:]}, workers=1)
    assert alone.schemes == simulate(MIXED, workers=1).schemes[1:]


@pytest.mark.parametrize(
    "changes",
    [
        {"faults": {"disk_failure_rate": 1e-4}},
        {"faults": {"disk_failure_rate": 0}, "run": {"probes": 5}},
        {
            "faults": {"disk_failure_rate": 1e-4},
            "run": {"probes": 5},
            "cluster": {"racks": 11},
            "scheme": [{"kind": "replication", "copies": 64}],
        },
    ],
    ids=["no probes", "no faults", "too rare for a float"],
)
def test_no_loss_seen_is_a_bound_and_never_zero(changes):
    results = simulate(tables(**changes), workers=1)
    [scheme] = json.loads(results.to_json())["schemes"]
    for figure in "loss_probability", "bytes_lost":
        assert scheme[figure]["value"] is None
        assert scheme[figure]["high"] > 0
    assert scheme["mttdl_years"] == {"value": None, "low": pytest.approx(2.04, 0.01), "high": None}
    assert "&lt; 0.49<" in html_report(results)


def test_a_run_of_hours_says_so_before_its_first_trial():
    def stop(message):
        raise InterruptedError(message)

    long = tables(run={"trials": 100_000, "probes": 200}, faults={"disk_failure_rate": 0.01})
    with pytest.raises(InterruptedError, match=r"roughly \d hours on 1 core"):
        simulate(long, workers=1, warn=stop)
    simulate(tables(faults={"disk_failure_rate": 0.01}), workers=1, warn=stop)


@pytest.mark.parametrize("rate", [0.3, 3], ids=["rare", "certain"])
def test_annual_nines_do_not_depend_on_the_duration(rate):
    given = chain_scenario(
        1, 1, rate, 10, "parallel", duration="20 years", trials=100 if rate < 1 else 20, probes=0
    )
    nines = simulate(given, workers=1).schemes[0].annual_nines
    exact = -math.log10(durability(1, 1, rate, 10).annual_loss_probability)
    assert nines.low < exact < nines.high < exact + 0.4


def test_progress_counts_up_to_all_trials():
    calls = []
    simulate(tables(), workers=1, progress=lambda *call: calls.append(call))
    assert calls == [(1, 4), (2, 4), (3, 4), (4, 4)]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"workers": 0}, "at least 1"),
        ({"seed": -1}, "seed"),
        ({"workers": 1, "scheduler": ""}, "both"),
    ],
)
def test_bad_options_are_refused(options, cause):
    with pytest.raises(UsageError, match=cause):
        simulate(tables(), **options)


@pytest.mark.parametrize("name", ["home-nas", "archive", "cluster", "declustered", "real-bytes"])
def test_an_example_scenario_names_its_sources_and_has_a_rival_of_equal_storage(name):
    given = tomllib.loads((EXAMPLES / "scenarios" / f"{name}.toml").read_text())
    given["run"] |= {"trials": 2, "duration": "2 months", "probes": 3 * (name != "real-bytes")}
    assert "assumed" in given["notes"]
    schemes = simulate(given, workers=1).schemes
    [ours] = (scheme for scheme in schemes if scheme.kind == "mojette")
    rival = max((each for each in schemes if "reed" in each.kind), key=lambda each: each.spare)
    assert rival.spare == ours.spare + (name not in ("home-nas", "real-bytes"))
    assert 0.9 < rival.storage_overhead / ours.storage_overhead < 1.005


def test_the_example_shows_that_scrubbing_helps():
    script = EXAMPLES / "simulate_cluster.py"
    output = subprocess.check_output([sys.executable, script], text=True)
    weekly, quarterly, never = map(float, re.findall(r"sector +(\S+)", output))
    assert weekly < quarterly < never
