import json
from collections import Counter

import pytest

from mojette_ecc.simulation import html_report, plan, planning
from mojette_ecc.simulation.engine import trials
from tests.simulation.scenarios import EXAMPLES, tables

NAS = EXAMPLES / "scenarios" / "home-nas.toml"
SMALL = ["--disks", 6, "--disk-size", "8TB", "--workers", 1]


@pytest.fixture(autouse=True)
def _few_probes(monkeypatch):
    monkeypatch.setattr(planning, "SECONDS", 0.15)


def test_reed_solomon_is_recommended_when_it_wins_and_our_flags_encode(mojette, tmp_path):
    code, out, _ = mojette("plan", *SMALL, "--nines", 5, "--json", "--report", "plan.html")
    found = json.loads(out)
    assert (code, found["recommended"]["name"]) == (0, "RS 4+2 sector")
    assert found["recommended"]["usable_bytes"] == pytest.approx(32e12, rel=0.002)
    assert found["assumptions"]["Disk failures"].startswith("1.5% a year")
    reaching = [each for each in found["options"] if each["annual_nines"]["low"] >= 5]
    assert reaching == found["options"][:4]
    assert reaching == sorted(reaching, key=lambda each: -each["usable_bytes"])
    assert {each["kind"] for each in reaching} == set(planning.KINDS)
    for option in found["options"]:
        assert option["formula_nines"] == pytest.approx(option["annual_nines"]["value"], abs=0.6)

    (tmp_path / "file").write_bytes(b"data")
    assert reaching[1]["encode_flags"] == "-k 4 -m 2 --systematic"
    assert mojette("encode", "file", *reaching[1]["encode_flags"].split())[0] == 0
    page = (tmp_path / "plan.html").read_text()
    assert page.index("use Reed-Solomon 4+2") < page.index("Assumptions") < page.index("<svg")


def test_the_mojette_code_is_recommended_where_dead_sectors_defeat_the_rival(mojette):
    flags = ["--sector-error-rate", "1e-15/bit", "--burst-rate", 0, "--workers", 1]
    code, out, err = mojette("plan", NAS, "--nines", 5.5, *flags)
    assert (code, err, "1e-15 per bit" in out, "start after 7 days" in out) == (0, "", True, True)
    assert out.startswith("For 5.5 nines a year, use Mojette 4+2,")
    assert "mojette encode -k 4 -m 2," in out


def test_a_nine_more_for_little_space_is_pointed_out(mojette):
    out = " ".join(mojette("plan", *SMALL, "--nines", 5, "--max-shards", 6)[1].split())
    assert "The best Mojette code holds 2.6% less: Mojette 4+2 systematic," in out
    assert "A bargain: Mojette 4+2, with 30.4 TB" in out
    assert "To write Mojette 4+2: mojette encode -k 4 -m 2, with" in out


def test_a_code_that_is_no_more_durable_is_no_bargain(mojette):
    flags = ["--sector-error-rate", 0, "--burst-rate", 0, "--json"]
    assert json.loads(mojette("plan", *SMALL, "--nines", 5, *flags)[1])["bargain"] is None


def test_the_recipe_is_the_placement_that_was_simulated(monkeypatch):
    simulated, placements = {}, trials.placements

    def record(scenario):
        [placement] = placements(scenario)
        simulated[scenario.schemes[0].name] = placement.members.tolist()
        return [placement]

    monkeypatch.setattr(trials, "placements", record)
    given = tables(
        cluster={"racks": 5, "nodes_per_rack": 2, "disks_per_node": 2},
        data={"placement": "all-disks", "spread": "even"},
        faults={"disk_failure_rate": "1%", "rack_loss_rate": "0.1%"},
    )
    found = plan(given, 3, max_shards=7, workers=1)
    labels = [f"r{r}n{n}d{d}" for r in range(1, 6) for n in (1, 2) for d in (1, 2)]
    assert found.recommended.name in found.recipes[0].names
    for recipe in found.recipes:
        for name in recipe.names:
            assert recipe.groups == [[labels[disk] for disk in group] for group in simulated[name]]
        in_racks = [Counter(disk[:2] for disk in group) for group in recipe.groups]
        assert recipe.most_per_rack == max(max(each.values()) for each in in_racks)
        assert recipe.most_per_rack == -(-len(recipe.groups[0]) // 5)
        assert recipe.most_per_node == 1
        assert f"at most {recipe.most_per_rack} in a rack" in html_report(found)


def test_groups_that_overlap_are_listed(mojette, tmp_path):
    words = ["--disks", 7, "--disk-size", "8T", "--max-shards", 2, "--workers", 1]
    out = mojette("plan", *words, "--nines", 2, "--report", "plan.html")[1]
    listed = out.split("Groups for 2 copies\n")[1].split("\n\n")[0].splitlines()
    assert Counter(disk for line in listed for disk in line.split()[1:]) == {
        f"d{number}": 2 for number in range(1, 8)
    }
    assert "Groups for 2 copies" in (tmp_path / "plan.html").read_text(encoding="utf-8")


def test_small_objects_are_planned_in_packs(mojette):
    def ours(*flags):
        out = mojette("plan", *SMALL, "--nines", 2, "--max-shards", 3, "--json", *flags)[1]
        [option] = [each for each in json.loads(out)["options"] if each["kind"] == "mojette"]
        return option["encode_flags"], option["usable_bytes"]

    packed, loose = ours("--object-size", "8K"), ours("--object-size", "8K", "--no-pack")
    large = ours("--object-size", "32M")
    assert (packed[0], loose[0], large[0]) == ("-k 2 -m 1 --pack", "-k 2 -m 1", "-k 2 -m 1")
    assert packed[1] == large[1] > 1.5 * loose[1]


def test_no_code_outlasts_its_box(mojette):
    code, out, err = mojette(
        "plan", *SMALL, "--nines", 4, "--node-loss-rate", 0.2, "--max-shards", 3
    )
    assert (code, out.startswith("No scheme was shown to reach 4 nines")) == (0, True)
    assert '--node-loss-rate = 0.2 is read as 20% a year. You probably mean "0.2%"' in err


def test_a_scenario_needs_neither_data_nor_schemes_and_its_seed_decides_the_plan():
    given = tables(faults={"disk_failure_rate": "1%"})
    del given["data"], given["scheme"]
    first, again = (plan(given, 3, max_shards=2, workers=1) for _ in range(2))
    assert (first.recommended.name, first.to_json()) == ("2 copies", again.to_json())


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["--disks", 6], "--disk-size"),
        ([*SMALL, "--disk-size", "20"], "--disk-size '20': expected a size"),
        ([*SMALL, "--nodes", 4], "6 disks among 4 nodes"),
        ([*SMALL, "--disks", 1], "no scheme can be placed"),
        ([*SMALL, "--failure-rate", 0], "nothing to plan for"),
        ([*SMALL, "--nines", "99.999%"], "give 5"),
        ([*SMALL, "--nines", "99.999"], "at most 30"),
        ([*SMALL, "--max-shards", 65], "between 2 and 64"),
        ([NAS, "--racks", 2], "go with --disks"),
        ([EXAMPLES / "scenarios" / "real-bytes.toml"], "run.mode"),
    ],
)
def test_bad_flags_are_refused_by_name(mojette, words, cause):
    code, _, err = mojette("plan", "--nines", 5, *words)
    assert (code, cause in err) == (2, True)
