import json
import os
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

import mojette_ecc
from mojette_ecc.cli import console
from tests.damage import noise
from tests.systems import WINDOWS, needs_any_name, needs_special_files, not_on_windows

DATA = noise(9_000_000)
COMMAND = [sys.executable, "-m", "mojette_ecc"]


@pytest.fixture
def encoded(mojette):
    Path("f").write_bytes(DATA)
    assert mojette("encode", "f", "-o", "s", "--quiet") == (0, "", "")


def spoil(number, offset, size):
    with open(f"s/f.{number:02}.mjt", "r+b") as file:
        file.seek(offset)
        file.write(noise(size))


def test_decode_uses_the_recorded_name_and_tells_what_it_corrected(encoded, mojette):
    os.unlink("f")
    os.unlink("s/f.00.mjt")
    os.unlink("s/f.05.mjt")
    spoil(2, 100_000, 400)
    code, out, _ = mojette("decode", *Path("s").iterdir())
    assert (code, Path("f").read_bytes() == DATA) == (0, True)
    for words in ("missing: shards 0, 5", "shard 2, 1 sector", "100 line sums", "Prony"):
        assert words in out


def test_verify_maps_the_damage_and_prints_a_command_that_works(encoded, mojette):
    assert mojette("verify", "s")[0] == 0
    os.unlink("s/f.00.mjt")
    spoil(3, 1_500_000, 1)
    os.rename("s", "-it's here")
    code, out, _ = mojette("verify", "--", "-it's here")
    assert code == 1
    assert "shard  0  ---\n  shard  1  ...\n  shard  2  ...\n  shard  3  .x.\n" in out
    assert "no intact shard to spare" in out
    command = shlex.split(out.partition("To repair: mojette")[2])
    assert "would write" in mojette(*command, "--dry-run")[1]
    assert mojette("verify", "./-it's here")[0] == 1
    assert "stripe 1: peeled" in mojette(*command)[1]
    assert mojette("verify", "./-it's here")[0] == 0


def test_past_repair_gives_exit_3_and_no_output_unless_salvaged(encoded, mojette):
    for number in range(6):
        spoil(number, 1_200_000, 700_000)
    for command in ("decode s -o out", "verify s", "repair s"):
        assert mojette(*command.split())[0] == 3
    assert sorted(os.listdir()) == ["f", "s"]
    assert "lost       !\n" in mojette("verify", "s")[1]
    assert mojette("decode", "s", "-o", "part", "--range", "1K:2MB")[0] == 0
    assert Path("part").read_bytes() == DATA[1024:2_000_000]
    code, out, err = mojette("decode", "s", "-o", "out", "--salvage", "--json")
    lost, expected = json.loads(out)["lost_ranges"], bytearray(DATA)
    assert (code, f"{lost[0][0]}:{lost[0][1]}" in err) == (3, True)
    assert 4209408 <= lost[0][0] < lost[-1][1] <= 8418816
    for start, end in lost:
        expected[start:end] = bytes(end - start)
    assert Path("out").read_bytes() == expected


def test_json_keys_are_stable(mojette):
    """Programs depend on these. Keys may be added, but none may go or change its meaning."""
    info = {
        *("name", "set_id", "size", "mode", "mtime_ns", "digest", "needed", "spare", "systematic"),
        *("stripes", "stripe_bytes", "cell_bytes", "columns", "stored_bytes", "shards", "missing"),
        *("survives", "kept", "removals"),
    }
    report = {"info", "status", "damage", "methods", "mended", "corrected_line_sums"}
    report |= {"lost_ranges", "margin", "written", "notes", "spare_places", "checksum_only_ranges"}
    report |= {"in_doubt"}
    summary = {"status", "counts", "reports", "failures", "notes", "spare_places", "removals"}
    summary |= {"renames"}

    def document(command):
        return json.loads(mojette(*command.split(), "--json")[1])

    Path("f").write_bytes(b"data")
    assert document("encode f -o s").keys() == info | {"places", "spare_places", "dry_run"}
    assert document("info s")["sets"][0].keys() == info
    spoil(0, 100, 1)
    assert document("decode s -o out").keys() == report
    verified = document("verify s")
    assert verified.keys() == summary | {"repair_command", "part"}
    assert verified["reports"][0]["damage"] == [
        {"shard": 0, "stripe": 0, "sectors": 1, "where": "s/f.00.mjt"}
    ]
    assert document("repair s").keys() == summary | {"dry_run", "part"}
    assert document("encode s -o t").keys() == summary | {"places", "spare_places", "dry_run"}
    assert document("decode t -o u").keys() == summary
    assert document("decode s -o out")["error"]["kind"] == "usage"


@pytest.mark.parametrize(
    ("command", "code", "cause"),
    [
        ("", 2, "required"),
        ("encode", 2, "required"),
        ("encode nothing", 2, "nothing: No such file"),
        ("encode f -k 0", 2, "at least 1"),
        ("encode f -k 60 -m 5", 2, "at most 64"),
        ("encode f -m -1", 2, "at least 0"),
        ("encode f -k four", 2, "invalid int"),
        ("encode f --threads 0", 2, "1 or more"),
        ("encode f -o s", 2, "already exists"),
        ("encode f -o f", 2, "is a file"),
        ("encode f -o f/below", 4, "cannot write to"),
        ("encode f -o -", 2, "standard output"),
        ("encode f -o x -o x", 2, "given twice"),
        ("encode f -k 1 -m 0 -o x -o y", 2, "1 to 1 places"),
        ("encode f --name a/b", 2, "cannot be the name"),
        ("encode f --prune", 2, "only for a tree"),
        ("decode s", 2, "f already exists"),
        ("decode nothing", 2, "not found" if WINDOWS else "No such file"),
        ("decode f", 3, "no shards"),
        ("decode s/f.00.mjt -o x", 3, "1 of the 4 shards"),
        ("decode s -o x --range 9", 2, "START:END"),
        ("decode s -o x --range 9:3", 2, "not a range"),
        ("decode s -o x --range 99:", 2, "past the end"),
        ("decode s --range 0:1", 2, "name its output"),
        ("decode s -o x --only a", 2, "only for a whole tree"),
        pytest.param("decode s -o /dev/full", 4, "No space left", marks=needs_special_files),
        ("verify @nothing.toml", 2, "No such file"),
        ("verify s --scheduler tcp://127.0.0.1:1", 2, "not one"),
    ],
)
def test_a_mistake_gets_its_exit_code_and_its_cause(command, code, cause, mojette):
    Path("f").write_bytes(b"data")
    mojette("encode", "f", "-o", "s")
    result = mojette(*command.split())
    assert (result[0], result[1]) == (code, "")
    assert cause in result[2]
    assert sorted(os.listdir()) == ["f", "s"]


def test_a_fault_of_ours_gives_exit_5(mojette, monkeypatch):
    monkeypatch.delenv("MOJETTE_DEBUG")
    monkeypatch.setattr(mojette_ecc, "verify", None)
    code, _, err = mojette("verify", "x")
    assert (code, "internal error" in err) == (5, True)


@needs_any_name
def test_names_are_printed_without_control_characters(mojette):
    name = os.fsdecode(b"a\x1b[2J\n\xff\xe2\x80\xae")
    Path(name).write_bytes(b"data")
    said = mojette("encode", name, "-o", "s")[1]
    min(Path("s").iterdir()).write_bytes(b"")
    for command in ("info", "verify", "decode", "repair"):
        said += "".join(mojette(command, *Path("s").iterdir())[1:])
    assert said.replace("\n", "").isprintable()
    assert "[2J\n" not in said
    assert r"a\x1b[2J\x0a\xff\u202e" in said


def test_info_warns_of_the_systematic_layouts_limit(mojette):
    Path("f").write_bytes(DATA)
    mojette("encode", "f", "--systematic")
    assert "corrects nothing" in mojette("info", ".")[1]


def test_version_names_the_kernel_and_the_slow_path_is_announced(any_kernel, mojette):
    assert f"kernel {any_kernel.name}" in mojette("--version")[1]
    Path("f").write_bytes(b"data")
    assert ("slow path" in mojette("encode", "f")[2]) == (any_kernel.name == "numpy")


@pytest.mark.parametrize(
    "command", ["", "encode", "decode", "verify", "repair", "info", "simulate"]
)
def test_help_has_examples(command, mojette):
    assert "examples:\n  mojette " in mojette(*command.split(), "--help")[1]


@not_on_windows("Windows has no bash")
def test_bash_completes_commands_and_flags(mojette):
    ask = 'COMP_WORDS=(mojette decode --sal); COMP_CWORD=2; _shtab_mojette; echo "${COMPREPLY[@]}"'
    script = mojette("completion", "bash")[1] + "\n" + ask
    assert subprocess.check_output(["bash", "-c", script], text=True) == "--salvage\n"


def test_pipes_carry_only_the_data(tmp_path):
    options = {"cwd": tmp_path, "capture_output": True, "check": True}
    assert subprocess.run([*COMMAND, "encode", "-"], input=DATA, **options).stderr == b""
    piped = (tmp_path / "stdin.05.mjt").read_bytes()
    files = [f"stdin.0{number}.mjt" for number in range(3)]
    result = subprocess.run(
        [*COMMAND, "decode", *files, "-", "-o", "-", "--json"], input=piped, **options
    )
    assert result.stdout == DATA
    assert json.loads(result.stderr)["info"]["missing"] == [3, 4]

    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen([*COMMAND, "decode", tmp_path, "-o", "-"], **pipes) as process:
        process.stdout.close()
        cause = b"cannot write the output" if WINDOWS else b"Broken pipe"
        assert (process.wait(), cause in process.stderr.read()) == (4, True)


@not_on_windows("Windows has no pseudo-terminals")
def test_progress_shows_only_on_a_terminal(encoded, mojette, monkeypatch):
    monkeypatch.setattr(console, "_FIRST_SECONDS", 0)
    assert mojette("verify", "s")[2] == ""
    ours, theirs = os.openpty()
    with open(theirs, "w") as terminal, open(ours, "rb", buffering=0) as screen:
        with monkeypatch.context() as patch:
            patch.setattr(sys, "stderr", terminal)
            mojette("verify", "s", "--quiet")
            terminal.write("|")
            mojette("verify", "s")
        assert screen.read(1000).startswith(b"|\rchecked 4.0 MiB of 8.6 MiB (46%)")


def test_healthy_work_loads_no_numpy_and_recovery_no_galois(encoded):
    script = """if True:
        import os, sys
        from mojette_ecc.cli.main import main
        assert main(["encode", "f", "-q"]) == main(["decode", ".", "-o", os.devnull, "-q"]) == 0
        assert "numpy" not in sys.modules
        assert main(["repair", "s", "-q"]) == 0
        assert "mojette_ecc.tomography.algorithm" in sys.modules and "galois" not in sys.modules
    """
    for number in range(6):
        spoil(number, 9000 + number, 1)
    assert subprocess.run([sys.executable, "-c", script], check=False).returncode == 0
