import itertools
import os
import shutil
import signal

import pytest
from distributed import Client, LocalCluster

import mojette_ecc
from tests.backends.servers import SshServer
from tests.damage import noise
from tests.snapshots import contents, snapshot


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    options["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(2, threads_per_worker=1, **options) as cluster, Client(cluster) as client:
        yield client


def test_the_commands_run_a_tree_on_a_cluster(client, tree, mojette):
    cluster = "--scheduler", client.scheduler.address
    client.get_task_stream()
    assert mojette("encode", tree, "-o", "a", "-o", "b", "-o", "c", *cluster)[0] == 0
    os.unlink("b/a.txt.01.mjt")
    codes = [mojette(name, "a", "b", "c", *cluster)[0] for name in ("verify", "repair", "verify")]
    assert codes == [1, 0, 0]
    assert client.get_task_stream()
    mojette("decode", "a", "b", "-o", "out")
    assert snapshot("out") == snapshot(tree)


def doom_a_worker(client, log):
    """One worker will die as it is about to name its twentieth file, and says so in the log."""

    def doom():
        from mojette_ecc.backends.local import LocalPlace

        rename, calls = LocalPlace.rename, itertools.count(1)

        def dying(place, old, new, **options):
            if next(calls) == 20:
                log.write_text(old)
                os.kill(os.getpid(), getattr(signal, "SIGKILL", signal.SIGTERM))
            rename(place, old, new, **options)

        LocalPlace.rename = dying

    # Dask must have replaced the worker that died last, and under Wine it can fail to.
    client.wait_for_workers(2, timeout=120)
    client.run(doom, workers=[min(client.nthreads())])


def test_killed_workers_leave_nothing_behind(client, tmp_path):
    tree, places = tmp_path / "tree", [tmp_path / name for name in "abc"]

    def fill(seed):
        for number in range(200):
            (tree / str(number % 4)).mkdir(parents=True, exist_ok=True)
            (tree / str(number % 4) / str(number)).write_bytes(noise(9000 + seed, number))

    fill(0)
    mojette_ecc.encode_tree(tree, places)
    names = [set(contents(place)) for place in places]
    fill(1)
    doom_a_worker(client, tmp_path / "first")
    assert mojette_ecc.encode_tree(tree, places, scheduler=client).failures == ()
    assert (tmp_path / "first").read_text().endswith(".draft")
    assert [set(contents(place)) for place in places] == names

    whole = contents(places[0])
    shutil.rmtree(places[0])
    places[0].mkdir()
    doom_a_worker(client, tmp_path / "second")
    summary = mojette_ecc.repair(places, scheduler=client)
    assert (summary.status, summary.failures) == ("repaired", ())
    assert (tmp_path / "second").read_text().endswith(".draft")
    assert contents(places[0]) == whole
    mojette_ecc.decode_tree(places[:2], tmp_path / "out")
    assert contents(tmp_path / "out") == contents(tree)


def test_workers_pack_a_tree_into_remote_places(client, tree, tmp_path):
    server = SshServer(tmp_path / "ssh").start()
    places = [server.url(name) for name in "abc"]
    try:
        assert mojette_ecc.encode_tree(tree, places, pack=True, scheduler=client).failures == ()
        assert mojette_ecc.verify(places, scheduler=client).status == "intact"
    finally:
        server.stop()
    mojette_ecc.decode_tree([server.root / name for name in "ab"], tmp_path / "out")
    assert snapshot(tmp_path / "out") == snapshot(tree)


@pytest.mark.parametrize("pack", [False, True])
def test_a_recode_outlives_a_worker(client, tmp_path, pack):
    tree, places = tmp_path / "tree", [tmp_path / name for name in "abcd"]
    tree.mkdir()
    for number in range(40):
        (tree / str(number)).write_bytes(noise(9000, number))
    mojette_ecc.encode_tree(tree, places[:3])
    if not pack:
        doom_a_worker(client, tmp_path / "log")
    summary = mojette_ecc.recode(places[:3], places[1:], 2, 4, pack=pack, scheduler=client)
    assert (summary.counts, os.listdir(places[0])) == ({"recoded": 40}, [])
    assert not [path for path in tmp_path.rglob("*") if path.name.endswith((".draft", ".new.mjt"))]
    mojette_ecc.decode_tree(places[3], tmp_path / "out")
    assert snapshot(tmp_path / "out") == snapshot(tree)
