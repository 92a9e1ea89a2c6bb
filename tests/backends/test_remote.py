import io
import json
import os
import shutil
import socket
import subprocess
import sys
from collections import Counter
from contextlib import closing

import pytest

import mojette_ecc
from mojette_ecc.backends.remote import place as remote
from mojette_ecc.backends.remote import prefetch
from mojette_ecc.backends.remote.sftp import SftpPlace
from mojette_ecc.backends.urls import resolve
from tests.backends.servers import HOST, PASSWORD, SshServer
from tests.damage import noise
from tests.snapshots import contents, snapshot
from tests.systems import WINDOWS


@pytest.fixture
def fetched(monkeypatch):
    """The bytes fetched from each remote file."""
    counts, fetch = Counter(), remote.RemotePlace.fetch

    def counting(place, reading, offset, size, since):
        counts[reading.name] += size
        return fetch(place, reading, offset, size, since)

    monkeypatch.setattr(remote.RemotePlace, "fetch", counting)
    return counts


@pytest.mark.parametrize("failing", ["s3", "ssh"])
def test_a_tree_outlives_a_server_and_repair_refills_it(failing, s3, ssh, tree, tmp_path, mojette):
    (tmp_path / ".aws").mkdir()
    (tmp_path / ".aws" / "config").write_text(
        f"[profile two]\nendpoint_url = {s3.endpoint}\n"
        "aws_access_key_id = other\naws_secret_access_key = dummy-secret-key\n"
    )
    (tmp_path / "places.toml").write_text(
        f"""places = [
            "disk-a",
            "{s3.url(f"one-{failing}")}",
            '{ssh.url("a")}',
            {{ url = "disk-b" }},
            {{ url = "s3://two-{failing}/some/prefix", profile = "two" }},
            {{ url = "sftp://me:{PASSWORD}@{HOST}:{ssh.port}/b", known_hosts = "ssh/known_hosts" }},
        ]"""
    )
    said = []

    def run(*arguments):
        code, out, err = mojette(*arguments)
        said.append(out + err)
        return code

    assert run("encode", tree, "-o", "@places.toml") == 0
    assert "any 2 of the 6 places" in said[-1]
    server = {"s3": s3, "ssh": ssh}[failing]
    server.stop()
    try:
        with open("disk-a/deep/big.bin.00.mjt", "r+b") as shard:
            shard.seek(20_000)
            shard.write(b"damage" * 20)
        assert run("decode", "@places.toml", "-o", "out") == 0
        assert "out of reach" in said[-1]
        assert snapshot("out") == snapshot(tree)
        earlier = contents("disk-b")
        assert run("encode", tree, "-o", "@places.toml", "--force") == 4
        assert contents("disk-b") == earlier
    finally:
        for folder in ssh.root.iterdir() if failing == "ssh" else ():
            shutil.rmtree(folder)
            folder.mkdir()
        server.start()
    assert run("verify", "@places.toml") == 1
    assert run("repair", "@places.toml") == 0
    assert run("verify", "@places.toml", "--json") == 0
    assert json.loads(said[-1])["counts"] == {"intact": 8}
    for place in ("disk-a", "disk-b"):
        shutil.rmtree(place)
    assert run("decode", "@places.toml", "-o", "again") == 0
    assert snapshot("again") == snapshot(tree)
    assert not any(secret in text for text in said for secret in (PASSWORD, "dummy-secret-key"))


def test_a_listing_of_several_pages(s3):
    client = s3.client()
    client.create_bucket(Bucket="crowded")
    for number in range(45):
        client.put_object(Bucket="crowded", Key=f"a{number}", Body=b"")
    assert client.list_objects_v2(Bucket="crowded")["IsTruncated"]
    mojette_ecc.encode_file(io.BytesIO(b"last in the list"), s3.url("crowded"), name="z")
    assert mojette_ecc.verify(s3.url("crowded")).counts == {"intact": 1}


def test_large_shards_are_read_sparingly(s3, fetched):
    data, place, client = noise(40 << 20), s3.url("large/x"), s3.client()
    info = mojette_ecc.encode_file(io.BytesIO(data), place, name="f")
    assert client.list_objects_v2(Bucket="large")["KeyCount"] == 6

    with mojette_ecc.open(place) as file:
        file.seek(20 << 20)
        assert file.read(4096) == data[20 << 20 :][:4096]
    assert sum(fetched.values()) < 1.05 * info.stripe_bytes

    fetched.clear()
    out = io.BytesIO()
    mojette_ecc.decode_file(place, out)
    assert out.getvalue() == data
    assert sorted(count > 20_000 for count in fetched.values()) == [False] * 2 + [True] * 4


def test_a_failed_upload_leaves_the_earlier_set_and_no_litter(s3, ssh):
    places, client = [s3.url("kept"), ssh.url("kept")], s3.client()
    mojette_ecc.encode_file(io.BytesIO(b"earlier"), places, 1, 1, name="f")

    def fail(done, total):
        if done > 12 << 20:
            ssh.stop()

    with pytest.raises(mojette_ecc.StorageError, match=r"cannot write sftp://.*/kept/f\.01\.mjt"):
        mojette_ecc.encode_file(
            io.BytesIO(noise(20 << 20)), places, 1, 1, name="f", force=True, progress=fail
        )
    ssh.start()
    assert "Uploads" not in client.list_multipart_uploads(Bucket="kept")
    assert mojette_ecc.verify(places).status == "intact"
    mojette_ecc.encode_file(io.BytesIO(b"later"), places, 1, 1, name="f", force=True)
    assert os.listdir(ssh.root / "kept") == ["f.01.mjt"]
    assert [each["Key"] for each in client.list_objects_v2(Bucket="kept")["Contents"]] == [
        "f.00.mjt"
    ]
    with mojette_ecc.open(s3.url("kept/f.00.mjt")) as file:
        assert file.read() == b"later"


def test_a_server_that_dies_in_mid_encode_costs_one_line_of_errors(ssh, monkeypatch):
    monkeypatch.delenv("MOJETTE_DEBUG", raising=False)
    # asyncio logs its failed sends only if the timing is right, so one is logged here as well.
    program = (
        "import logging, sys; from mojette_ecc.cli.main import main; code = main();"
        "logging.getLogger('asyncio').warning('a send failed'); sys.exit(code)"
    )
    command = [sys.executable, "-c", program, "encode", "-", "-o", ssh.url("x")]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stderr=subprocess.PIPE) as encode:
        encode.stdin.write(bytes(12 << 20))
        ssh.stop()
        (line,) = encode.communicate(bytes(12 << 20))[1].splitlines()
    assert (encode.returncode, line.startswith(b"mojette: cannot write sftp://")) == (4, True)


def test_places_that_never_answer_time_out(tmp_path):
    mojette_ecc.encode_file(io.BytesIO(b"data"), tmp_path / "s", name="f")
    with socket.create_server((HOST, 0)) as silent:
        address = f"{HOST}:{silent.getsockname()[1]}"
        places = [
            f"sftp://{address}/x?timeout=0.2",
            f"s3://bkt?endpoint=http://{address}&timeout=0.2",
        ]
        report = mojette_ecc.decode_file([*places, tmp_path / "s"], tmp_path / "out")
    assert (tmp_path / "out").read_bytes() == b"data"
    assert ["out of reach" in note for note in report.notes] == [True, True]


def test_a_server_that_dies_in_mid_decode_is_worked_around(ssh, tmp_path, monkeypatch):
    monkeypatch.setattr(prefetch, "REQUEST_BYTES", 300_000)
    data, out, other = noise(14 << 20), io.BytesIO(), SshServer(tmp_path / "other").start()
    places = [ssh.url("a"), other.url("b"), other.url("c")]
    try:
        mojette_ecc.encode_file(io.BytesIO(data), places, name="f")
        report = mojette_ecc.decode_file(places, out, threads=1, progress=lambda *_: ssh.stop())
    finally:
        other.stop()
    assert out.getvalue() == data
    said = "\n".join(report.notes)
    assert ("a/f.00.mjt" in said, "a/f.03.mjt" in said, report.damage) == (True, True, ())


def test_a_slow_place_is_read_last(ssh, fetched, monkeypatch):
    places = [ssh.url(name) for name in ("slow", "b", "c")]
    mojette_ecc.encode_file(io.BytesIO(noise(500_000)), places, name="f")
    fetch, clock = SftpPlace._fetch, [0.0]

    def dawdle(place, *arguments):
        clock[0] += 2 * place.label.endswith("slow")
        return fetch(place, *arguments)

    monkeypatch.setattr(SftpPlace, "_fetch", dawdle)
    monkeypatch.setattr(remote, "monotonic", lambda: clock[0])
    mojette_ecc.decode_file(places, io.BytesIO())
    assert sorted(name[2:4] for name, count in fetched.items() if count < 20_000) == ["00", "03"]


def test_sftp_checks_the_host_key_and_keeps_shards_private(ssh, tmp_path, mojette):
    (tmp_path / "f").write_bytes(b"secret")
    (tmp_path / "f").chmod(0o600)
    url = f"sftp://me:{PASSWORD}@{HOST}:{ssh.port}/x"
    code, _, err = mojette("encode", "f", "-o", url)
    assert (code, "Host key is not trusted" in err, PASSWORD in err) == (4, True, False)

    (tmp_path / ".ssh").mkdir()
    shutil.copy(ssh.known_hosts, tmp_path / ".ssh")
    (tmp_path / ".ssh" / "config").write_text(
        f"Host MyNAS\nHostName {HOST}\nPort {ssh.port}\nIdentityFile {ssh.key_file}\n"
    )
    assert mojette("encode", "f", "-o", "sftp://MyNAS/x")[0] == 0
    if not WINDOWS:
        assert {path.stat().st_mode & 0o777 for path in (ssh.root / "x").iterdir()} == {0o600}
    (ssh.root / "x" / "f.00.mjt").unlink()
    code, out, _ = mojette("verify", url)
    advice = out.replace('"', "")
    assert (code, f"repair sftp://me@{HOST}" in advice, PASSWORD in out) == (1, True, False)


@pytest.mark.parametrize("unknown", ["server", "jump"])
def test_no_setting_for_known_hosts_lets_an_unknown_host_in(unknown, ssh, tmp_path):
    (tmp_path / ".ssh").mkdir()
    shutil.copy(ssh.known_hosts, tmp_path / ".ssh")

    def list_with(system_wide):
        (tmp_path / ".ssh" / "config").write_text(
            f"Host {unknown}\nUserKnownHostsFile none\nGlobalKnownHostsFile {system_wide}\n"
            f"Host server\nProxyJump me@jump:{ssh.port}\nPubkeyAuthentication no\n"
            f"Host *\nHostName {HOST}\nPort {ssh.port}\nIdentityFile {ssh.key_file}\n"
        )
        with closing(resolve(f"sftp://me:{PASSWORD}@server/")[0]) as place:
            return place.list()

    for absent in ("none", tmp_path / "absent"):
        with pytest.raises(ConnectionError, match="Host key is not trusted"):
            list_with(absent)
    assert ssh.passwords == []
    assert (list_with(ssh.known_hosts), ssh.passwords) == (({}, set()), [PASSWORD])


def test_any_other_fsspec_url_is_a_place(tree, tmp_path):
    places = [f"memory://{tmp_path.name}/{name}" for name in "abc"]
    mojette_ecc.encode_tree(tree, places)
    mojette_ecc.decode_tree(places[1:], tmp_path / "out")
    assert snapshot(tmp_path / "out") == snapshot(tree)
    with pytest.raises(mojette_ecc.UsageError, match="nonsense://"):
        mojette_ecc.verify("nonsense://x")


@pytest.mark.parametrize(("module", "extra"), [("botocore", "s3"), ("asyncssh", "sftp")])
def test_a_missing_extra_is_named_with_its_install_command(module, extra, mojette, monkeypatch):
    monkeypatch.setitem(sys.modules, module, None)
    code, _, err = mojette("verify", f"{extra}://{HOST}/x")
    assert (code, f"pip install '.[{extra}]'" in err) == (2, True)
