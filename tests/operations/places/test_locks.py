"""One run at a time changes a place, and no other lock gets in its way."""

import os
import time

import pytest

from mojette_ecc import encode_tree, repair
from mojette_ecc.backends import locks
from tests.operations.conftest import PLACES
from tests.operations.histories.kinds import play
from tests.operations.histories.steps import E
from tests.operations.test_doubt import only
from tests.systems import needs_fork

HISTORIES = {
    "repair does not wait for its own lock on a place that has two names": (
        "tree",
        (2, 1, 3),
        [E, ("alias", "repair", 0, True)],
    ),
}


@pytest.mark.parametrize("name", HISTORIES)
def test_a_run_does_not_wait_for_itself(name):
    play(*HISTORIES[name])


def test_a_script_may_hold_flock_on_a_place(desk):
    fcntl = pytest.importorskip("fcntl", reason="Windows has no flock")
    desk.empty("B")
    descriptor = os.open("B", os.O_RDONLY)
    fcntl.flock(descriptor, fcntl.LOCK_EX)
    assert (repair(PLACES).status, desk.update()[0]) == ("repaired", 0)
    os.close(descriptor)


def test_a_wait_for_another_run_is_announced_and_ends(desk, monkeypatch):
    monkeypatch.setattr(locks, "WAIT_SECONDS", 0.2)
    monkeypatch.setattr(locks, "_SILENT_SECONDS", 0)
    with locks.exclusive("B", "B"):
        code, _, err = desk.update()
    assert (code, "waiting up to" in err, "in use by another run" in err) == (4, True, True)
    assert desk.update()[0] == 0


@only("plain")
@pytest.mark.filterwarnings("ignore:.*fork")
@needs_fork
def test_a_child_forked_during_a_run_does_not_keep_its_lock(desk, monkeypatch):
    monkeypatch.setattr(locks, "WAIT_SECONDS", 0.2)
    children = []

    def fork(*_):
        if (child := os.fork()) == 0:
            time.sleep(60)
            os._exit(0)
        children.append(child)

    try:
        encode_tree("src", PLACES, progress=fork)
        assert (len(children) > 0, encode_tree("src", PLACES).status) == (True, "intact")
    finally:
        for child in children:
            os.kill(child, 9)
            os.waitpid(child, 0)
