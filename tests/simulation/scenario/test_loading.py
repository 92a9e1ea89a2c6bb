import pytest

from mojette_ecc.errors import UsageError
from mojette_ecc.simulation.engine.feasibility import check_feasible
from mojette_ecc.simulation.scenario.loading import load_scenario
from tests.simulation.scenarios import EXAMPLES, scenario

NAS = EXAMPLES / "scenarios" / "home-nas.toml"
POOL = {"rebuild": "declustered", "rebuild_time": None, "disk_speed": "1 MB/s"}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be"])
@pytest.mark.parametrize("newline", ["\n", "\r\n"])
def test_a_file_means_the_same_however_it_was_saved(tmp_path, encoding, newline):
    path = tmp_path / "saved.toml"
    path.write_text(NAS.read_text(), encoding=encoding, newline=newline)
    assert load_scenario(path, check_feasible) == load_scenario(NAS, check_feasible)


def test_each_key_takes_what_a_data_sheet_says():
    given = scenario(
        run={"trials": "10\u2074"},
        cluster={"disk_size": "8T"},
        data={"object_size": "64M"},
        faults={"disk_failure_rate": "1,000,000 hours", "sector_error_rate": "<1 in 10^14"},
        repair={"scrub_interval": "monthly"},
    )
    assert given.run.trials == 10_000
    assert (given.cluster.disk_size, given.data.object_size) == (8 * 10**12, 64 << 20)
    assert given.faults.disk_failure_rate == pytest.approx(0.00876)
    assert given.faults.sector_error_rate == pytest.approx(64e12 * 1e-14 * 12)
    assert given.doubts == ()


def test_a_unit_without_quotes_is_explained(tmp_path):
    path = tmp_path / "typed.toml"
    path.write_text(NAS.read_text().replace('"8 TB"', "8 TB"))
    with pytest.raises(UsageError, match=r"(?s)typed.toml.*line \d+.*needs quotes"):
        load_scenario(path, check_feasible)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"repair": {"scrub_intervall": "1 day"}}, "'repair.scrub_intervall'.*mean scrub_interval"),
        ({"faults": {"scrub_interval": "1 day"}}, r"belongs under \[repair\]"),
        ({"weather": {}}, "unknown key 'weather'"),
        ({"cluster": 5}, "cluster must be a table"),
        ({"cluster": {"disk_size": None}}, "cluster.disk_size is missing"),
        ({"cluster": {"disk_size": 16}}, "cluster.disk_size = 16: .*unit"),
        ({"cluster": {"disk_size": "1,000 GB"}}, "thousands or decimals"),
        ({"cluster": {"racks": 2.5}}, "cluster.racks = 2.5: .*whole"),
        ({"cluster": {"racks": True}}, "cluster.racks = True"),
        ({"cluster": {"racks": 20_000}}, "120,000 disks; the limit is 100,000"),
        ({"cluster": {"racks": 10_000}, "data": {"groups_per_disk": 200}}, "groups_per_disk"),
        ({"repair": {"rebuild_time": "5 m"}}, "repair.rebuild_time = '5 m'"),
        ({"repair": {"rebuild_time": None}}, "how long a rebuild takes"),
        ({"repair": {"bandwidth": "100 mb/s"}}, "bits or bytes"),
        ({"faults": {"disk_failure_rate": -1}}, "between 0 and 1000"),
        ({"faults": {"disk_failure_rate": float("nan")}}, "faults.disk_failure_rate"),
        ({"faults": {"weibull_shape": 2}}, "either faults.disk_failure_rate"),
        ({"faults": {"bit_flip_rate": 500_000}}, "1,000,000. Lower faults.bit_flip_rate"),
        ({"faults": {"shock_rate": 1}}, "needs faults.shock_share"),
        ({"faults": {"sector_error_rate": "1 in 1015 bits"}}, r"Write 10\^15"),
        ({"faults": {"disk_failure_rate": "1e-15 per bit"}}, "expected a rate"),
        ({"faults": {"per_bit": 1}}, "unknown key 'faults.per_bit'. The keys"),
        ({"repair": {"rebuild": "declustered"}}, "Leave out repair.rebuild_time"),
        ({"repair": POOL}, "nowhere to write"),
        ({"repair": POOL, "cluster": {"racks": 2}, "data": {"size": "7.5 TB"}}, "8.33% of each"),
        ({"run": {"trials": 1}}, "run.trials"),
        ({"run": {"mode": "bytes"}}, "256 MiB"),
        ({"run": {"mode": "bytes", "probes": 5}}, "run.probes"),
        ({"run": {"mode": "bytes"}, "data": {"object_size": "1 GB"}}, "data.object_size"),
        ({"data": {"failure_domain": "rack"}}, "'Mojette 4.2'.* 6 racks, and the cluster has 1"),
        ({"data": {"size": "3.95 TB"}}, "data.size does not fit with 'Mojette 4.2'"),
        ({"data": {"size": "1 MB"}}, "data.size is too small"),
        ({"scheme": []}, r"\[\[scheme\]\]"),
        ({"scheme": [{"kind": "raid"}]}, r"scheme\[1\].kind = 'raid'"),
        ({"scheme": [{"kind": "mojette", "needed": 5}]}, "7 disks, and the cluster has 6"),
        ({"scheme": [{"kind": "mojette", "needed": 63}]}, "the limit is 64"),
        ({"scheme": [{"kind": "replication", "spare": 1}]}, "spare does not apply"),
        ({"scheme": [{"kind": "mojette"}] * 2}, "two schemes are called"),
    ],
)
def test_a_bad_scenario_is_refused_by_name(changes, cause):
    with pytest.raises(UsageError, match=cause):
        scenario(**{"scheme": [{"kind": "mojette"}]} | changes)


@pytest.mark.parametrize(("scrub", "reads"), [("1 month", 12), ("never", 1)])
def test_a_rate_per_bit_is_what_each_full_read_of_a_disk_meets(scrub, reads):
    given = scenario(
        faults={"sector_error_rate": "1e-15 per bit"}, repair={"scrub_interval": scrub}
    )
    assert given.faults.sector_error_rate == pytest.approx(8e12 * 1e-15 * reads)


@pytest.mark.parametrize(
    ("key", "value", "meant"),
    [
        ("disk_failure_rate", 1.5, '"1.5%"'),
        ("node_loss_rate", "0.5", '"0.5%"'),
        ("sector_error_rate", 1e-15, '"1e-15 per bit"'),
        ("disk_failure_rate", "150%", None),
        ("disk_failure_rate", 0.015, None),
        ("sector_error_rate", "1e-15 per bit", None),
        ("sector_error_rate", 0, None),
    ],
)
def test_a_bare_number_that_is_probably_a_slip_is_doubted(key, value, meant):
    doubts = scenario(faults={"disk_failure_rate": "1%", key: value}).doubts
    assert [key in doubt and meant in doubt for doubt in doubts] == [True] * bool(meant)
