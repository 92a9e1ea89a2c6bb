import json
import os
import subprocess
import sys
from collections import Counter
from html.parser import HTMLParser

import pytest

from mojette_ecc.cli.main import main
from mojette_ecc.simulation import simulate
from mojette_ecc.simulation.engine import real_bytes
from mojette_ecc.simulation.engine.cluster import Cluster

HOSTILE = '</title></svg><script src="x">&amp;'
SCENARIO = f"""
name = '{HOSTILE}'
notes = "<img src=x onerror=alert(1)> \\u001b[2J"
run = {{ duration = "1 year", trials = 3, probes = 0 }}
cluster = {{ disks_per_node = 6, disk_size = "64 KiB" }}
data = {{ size = "64 KiB", object_size = "32 KiB" }}
faults = {{ disk_failure_rate = "300%", bit_flip_rate = 1, node_outage_rate = 1 }}
repair = {{ rebuild_time = "1 month" }}
scheme = [{{ kind = "mojette", name = "\\"><b>\\u001b[2J" }}, {{ kind = "replication" }}]
"""


def command(*words):
    return main([str(word) for word in words])


@pytest.fixture
def path(tmp_path):
    (tmp_path / "scenario.toml").write_text(SCENARIO)
    return tmp_path / "scenario.toml"


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.attributes, self.texts = Counter(), set(), []
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags[tag] += 1
        self.attributes |= {name for name, _ in attributes}

    def handle_data(self, data):
        self.texts.append(data)


def test_durability_prints_words_or_json(capsys):
    words = ["durability", "-k", 17, "-m", 3, "--failure-rate", 0.00405, "--repair-days", 6.5]
    assert command(*words) == 0
    assert "3.402269e+10 years" in capsys.readouterr().out
    command(*words, "--model", "backblaze", "--json")
    printed = json.loads(capsys.readouterr().out)
    assert printed["annual_loss_probability"] == pytest.approx(7.354e-12, rel=1e-4, abs=0)
    command(*words, "--unreadable-rate", 1e-15, "--disk-size", "4TB", "--scheme", "reed-solomon")
    assert "probability 0.42." in capsys.readouterr().out


@pytest.mark.parametrize(
    ("rate", "time"), [("0.405%", "6.5d"), ("0.405 % Per Year", "156H"), ("0,00405", "6.5")]
)
def test_durability_takes_values_as_people_type_them_and_echoes_them(mojette, rate, time):
    words = [
        "-k",
        17,
        "-m",
        3,
        "--failure-rate",
        rate,
        "--repair-days",
        time,
        "--model",
        "Parallel",
    ]
    code, out, err = mojette("durability", *words)
    assert (code, err) == (0, "")
    assert all(text in out for text in ("0.405% a year", "6.5 days", "3.402269e+10 years"))


def test_durability_doubts_a_rate_and_admits_that_it_has_no_bursts(mojette):
    words = ["--failure-rate", 1.5, "--repair-time", "3d", "--disk-size", "16TB"]
    code, out, err = mojette("durability", *words, "--unreadable-rate", 1e-15)
    assert (code, "ignores bursts" in out, "150% a year" in out) == (0, True, True)
    assert 'probably mean "1.5%"' in err
    assert (
        "ignores bursts" in mojette("durability", *words, "--unreadable-rate", 1e-15, "--json")[2]
    )
    assert mojette("durability", *words, "--unreadable-rate", "2 per month")[0] == 2


def test_simulate_prints_the_librarys_json(path, capsys):
    assert command("simulate", path, "--seed", 9, "--json", "--workers", 1) == 0
    assert capsys.readouterr() == (simulate(path, seed=9, workers=1).to_json() + "\n", "")


def test_the_table_has_every_scheme_and_no_control_characters(path, capsys):
    command("simulate", path, "--workers", 1)
    printed = capsys.readouterr().out
    assert printed.count("\n3 copies  ") == printed.count('\n"><b>\\x1b[2J  ') == 4
    assert "\x1b" not in printed


def test_the_report_stands_alone_and_keeps_text_as_text(path, capsys):
    report = path.with_name("report.html")
    command("simulate", path, "--workers", 1, "--report", report, "--quiet")
    page = Page(report.read_text(encoding="utf-8"))
    assert capsys.readouterr().out == ""
    assert (page.tags["svg"], page.tags["circle"] > 0, page.tags["path"] > 0) == (3, True, True)
    assert not {"script", "img", "b", "link"} & page.tags.keys()
    assert not {"src", "href", "onerror"} & page.attributes
    assert HOSTILE in page.texts
    assert r"<img src=x onerror=alert(1)> \x1b[2J" in page.texts


@pytest.mark.parametrize("flags", [[], ["--json"]])
def test_the_report_is_written_though_the_output_has_closed(path, flags):
    path.write_text(SCENARIO.replace('"300%"', "3"))  # Draws a warning before the trials.
    report = path.with_name("report.html")
    reader, writer = os.pipe()
    os.close(reader)
    words = ["-u", "-m", "mojette_ecc", "simulate", path, "--workers", "1", "--report", report]
    subprocess.run([sys.executable, *words, *flags], stdout=writer, stderr=writer)
    os.close(writer)
    assert report.read_text(encoding="utf-8").endswith("</html>\n")


def test_ctrl_c_stops_the_run_whichever_fault_it_lands_in(path, monkeypatch):
    path.write_text(SCENARIO.replace("trials = 3, probes = 0", "trials = 2, probes = 2"))
    apply, calls, fatal = Cluster.apply, 0, None

    def interrupted(cluster, event):
        nonlocal calls
        if (calls := calls + 1) == fatal:
            raise KeyboardInterrupt
        apply(cluster, event)

    monkeypatch.setattr(Cluster, "apply", interrupted)
    simulate(path, workers=1)
    assert calls > 100
    for fatal in range(1, 100):
        calls = 0
        with pytest.raises(KeyboardInterrupt):
            simulate(path, workers=1)
        assert calls == fatal


def test_ctrl_c_that_lands_in_a_finalizer_still_stops_the_run(path):
    script = """if True:
        import signal, sys, time
        from mojette_ecc.cli import main
        from mojette_ecc.cli.commands import simulate

        # A shell's background job, which the tests may be, starts with Ctrl-C ignored.
        signal.signal(signal.SIGINT, signal.default_int_handler)

        class Litter:
            def __del__(self):
                raise KeyboardInterrupt

        def run(args):
            Litter()
            for _ in range(1000):
                time.sleep(0.01)
            return 0

        simulate.run = run
        sys.exit(main.main())
    """
    ran = subprocess.run([sys.executable, "-c", script, "simulate", path], capture_output=True)
    assert (ran.returncode, ran.stderr.strip()) == (130, b"mojette: interrupted")


def test_an_existing_report_is_overwritten_only_by_force(path, capsys):
    report = path.with_name("report.html")
    report.write_text("precious")
    assert command("simulate", path, "--report", report) == 2
    assert "--force" in capsys.readouterr().err
    assert report.read_text() == "precious"
    command("simulate", path, "--report", report, "--force", "--workers", 1)
    assert report.read_text(encoding="utf-8").startswith("<!DOCTYPE html>")


@pytest.mark.parametrize(
    ("name", "cause"),
    [("scenario.toml", "scenario itself"), ("no/report.html", "does not exist"), (".", "folder")],
)
def test_a_report_that_cannot_be_written_is_refused_before_the_trials(path, capsys, name, cause):
    assert command("simulate", path, "--report", path.parent / name, "--force") == 2
    printed = capsys.readouterr()
    assert (printed.out, cause in printed.err) == ("", True)


def test_a_wrong_result_of_the_decoder_is_an_internal_error(path, capsys, monkeypatch):
    path.write_text(SCENARIO.replace("probes = 0", 'mode = "bytes"'))
    monkeypatch.setattr(real_bytes, "decode", lambda shards, threads: b"wrong")
    assert command("simulate", path, "--workers", 1) == 5
    assert "wrong results" in capsys.readouterr().err


def test_adding_the_commands_does_not_import_the_simulator():
    check = "import sys, mojette_ecc.cli.commands.simulate; sys.exit('simpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", check]).returncode == 0
