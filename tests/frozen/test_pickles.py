"""Results, errors and classes as releases 1.0 and 1.1 pickled them. Never write these files again.

The summary is of a verify that met one damaged file, a, and one lost file, b.
"""

import dataclasses
import json
import pickle
from pathlib import Path

import pytest

import mojette_ecc

HERE = Path(__file__).parent
RELEASES = ["release1", "release1.1"]


def load(release):
    return pickle.loads((HERE / release / "results.pickle").read_bytes())


@pytest.mark.parametrize(
    ("release", "module"),
    [("release1", b"mojette_ecc.storage.summary"), ("release1.1", b"mojette_ecc.summary")],
)
def test_a_summary_loads_from_the_module_that_its_release_had(release, module):
    assert module in (HERE / release / "results.pickle").read_bytes()
    summary = load(release)[0]["summary"]
    assert type(summary) is mojette_ecc.Summary
    assert (summary.status, summary.counts) == ("lost", {"intact": 1, "lost": 1, "repairable": 1})
    message = "b: cannot restore: found no shard of it"
    assert summary.failures == (mojette_ecc.Failure("b", "lost", message),)
    (report,) = summary.reports
    assert (report.info.name, report.status) == ("a", "repairable")
    assert report.damage == (mojette_ecc.Damage(0, 0, 1, "A/a.00.mjt"),)
    assert report.info.survives == mojette_ecc.Guarantee(1, 1, 1)


@pytest.mark.parametrize("release", RELEASES)
def test_an_old_summary_has_every_field_that_was_added_since(release):
    summary = load(release)[0]["summary"]
    fields = json.loads(json.dumps(dataclasses.asdict(summary)))
    assert fields.keys() == {each.name for each in dataclasses.fields(mojette_ecc.Summary)}
    assert (fields["spare_places"], fields["reports"][0]["info"]["kept"]) == (None, False)
    assert pickle.loads(pickle.dumps(summary)) == dataclasses.replace(summary)


@pytest.mark.parametrize(("release", "count"), [("release1", 11), ("release1.1", 15)])
def test_each_public_class_and_error_loads_as_itself(release, count):
    _, classes, errors = load(release)
    assert len(classes) == count
    assert classes == {name: getattr(mojette_ecc, name) for name in classes}
    assert {type(each).__name__ for each in errors} == {n for n in classes if n.endswith("Error")}
    assert {str(each) for each in errors} == {"why"}


def test_a_listing_and_the_info_of_a_side_car_load():
    results = load("release1.1")[0]
    (listed,), (sidecar,) = results["listed"], results["sidecar"]
    assert (type(listed), type(sidecar)) == (mojette_ecc.Listed, mojette_ecc.SidecarInfo)
    assert (listed.path, listed.kind, listed.size) == ("a", "file", 5)
    assert dataclasses.replace(sidecar).sure == mojette_ecc.Capacity(9, 2, 72)
