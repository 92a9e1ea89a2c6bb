import json
import os
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

from tests.damage import noise
from tests.sidecar.harm import put, rot, rotting


def test_exit_codes_tell_intact_from_damaged_changed_and_lost(mojette):
    put("f", noise(1 << 20))
    code, out, _ = mojette("protect", "f")
    assert (code, "10.0% of the data" in out) == (0, True)
    assert mojette("verify", "f")[:2] == (0, "f (1.0 MiB): intact\n")

    rot("f", 20_000)
    code, out, _ = mojette("verify", "f.mjp")
    assert (code, f"data      .x{'.' * 62}  1 sector" in out) == (1, True)
    assert "would be repaired" in mojette("repair", "f", "--dry-run")[1]
    assert mojette("repair", "f")[0] == mojette("verify", "f")[0] == 0

    with rotting("f") as content:
        content[4096 : 400 << 10] = bytes(396 << 10)
    code, out, _ = mojette("repair", "f")
    assert (code, "CANNOT BE RESTORED" in out, "cannot be restored: " in out) == (3, True, True)

    put("f", b"edited")
    for command in ("verify", "repair"):
        code, out, _ = mojette(command, "f")
        assert (code, "changed since" in out) == (1, True)


def test_json_has_the_keys_that_it_has_for_shards(mojette):
    put("f", noise(9000))
    mojette("protect", "f"), mojette("encode", "f", "-o", "s")
    for command in ("verify", "repair"):
        ours, theirs = (json.loads(mojette(command, each, "--json")[1]) for each in ("f", "s"))
        assert ours.keys() == theirs.keys()
        assert ours["reports"][0].keys() == theirs["reports"][0].keys()
    ours, theirs = (json.loads(mojette("info", each, "--json")[1])["sets"][0] for each in "fs")
    assert ours.keys() > theirs.keys()
    assert "sure" in (text := mojette("info", "f")[1]) and "likely" in text


def test_the_printed_repair_command_works_for_data_that_has_moved(mojette):
    put("my data/a", noise(50_000))
    mojette("protect", "my data", "-o", "disk", "--redundancy", "25%")
    os.rename("my data", "new place")
    assert mojette("verify", "disk/my data.mjp")[0] == 4
    rot("new place/a")
    out = mojette("verify", "disk/my data.mjp", "--data", "new place", "--json")[1]
    assert mojette(*shlex.split(json.loads(out)["repair_command"])[1:])[0] == 0
    assert Path("new place/a").read_bytes() == noise(50_000)


def test_every_side_car_and_place_that_is_named_is_checked(mojette):
    for name in "abc":
        mojette("protect", put(name, noise(9000)))
    mojette("encode", "a", "-o", "s")
    put("b.mjp", b"destroyed"), rot("c")
    code, out, _ = mojette("verify", "a", "b.mjp", "s", "c", "--json")
    assert (code, json.loads(out)["counts"]) == (3, {"intact": 2, "lost": 1, "repairable": 1})


def test_a_place_that_holds_shards_keeps_its_meaning(mojette):
    mojette("encode", put("f", b"data"), "-o", "s")
    mojette("protect", "s")
    code, out, err = mojette("verify", "s")
    assert (code, "4+2" in out, "s.mjp" in err) == (0, True, True)


@pytest.mark.parametrize(
    "words",
    [
        *(["f", "--redundancy", text] for text in ("0", "0.5%", "101%", "ten", "nan", "-5", "")),
        ["-"],
        ["f", "-o", "s3://bucket/x"],
        ["f", "--exclude", "*.tmp"],
        ["f", "--threads", "0"],
    ],
)
def test_a_wrong_request_writes_nothing(mojette, words):
    put("f", b"data")
    assert mojette("protect", *words)[0] == 2
    assert os.listdir() == ["f"]


def test_the_example_runs():
    example = Path(__file__).parents[2] / "examples" / "protect_in_place.py"
    assert "identical" in subprocess.check_output([sys.executable, example], text=True)
