"""Whatever state the places or a side-car are in, some command leads out of it."""

import itertools
import os
import shutil
from contextlib import suppress
from functools import partial
from pathlib import Path

import pytest

import mojette_ecc
from tests.damage import noise
from tests.operations.histories.world import Killed, full, killed_at
from tests.snapshots import contents

AFTER_RELEASE_1 = Path(__file__).parents[1] / "frozen" / "release1" / "after-a-newer-run"
OWNER, COLLEAGUE = 4242, 4343


def size_of(*places):
    return sum(len(content) for place in places for content in contents(place).values())


@pytest.mark.parametrize("first_run", [False, True])
def test_what_a_stopped_run_wrote_can_be_cleared(home, packing, first_run):
    for name in range(4):
        home.write(f"cache/{name}")
    for nth in itertools.count(0, 23):
        if not first_run:
            home.encode(*packing, "--exclude", "cache")
        finished = False
        with killed_at(nth), suppress(Killed):
            finished = mojette_ecc.encode_tree("src", list("ABC"), pack=bool(packing), threads=1)
        assert home.encode(*packing, "--exclude", "cache", "--prune")[0] == 0
        assert home.run("forget", *"ABC")[0] == 0
        assert not list(Path().glob("[ABC]/cache/*")), nth
        assert size_of(*"ABC") < 1.9 * sum(map(len, home.files.values())) + 20_000, nth
        assert home.versions() == set(home.files.values())
        home.wipe(*"ABC")
        if finished:
            break
    assert nth > 23


@pytest.mark.parametrize("way_out", ["prune", "forget"])
@pytest.mark.parametrize("room", [0, 2000])
def test_a_full_place_can_be_freed(home, packing, way_out, room):
    """A run has filled the place and failed. Deleting the video makes room for the rest."""
    home.write("video", noise(5 << 20, 77))
    home.encode(*packing)
    os.unlink("src/video")
    home.encode()
    home.files["new"] = home.write("new", noise(200_000, 78))
    with full(Path("B").resolve(), room):
        assert home.encode()[0] == 4
        if way_out == "forget":
            assert home.run("forget", *"ABC")[0] == 0
        else:
            home.encode("--prune")
        assert size_of("B") < 1 << 20
        assert home.encode()[0] == 0
    assert home.restored(places="BC") == home.files


@pytest.mark.parametrize("first", ["repair", "encode"])
def test_one_run_of_release_1_does_not_split_a_newer_tree(home, first):
    """Release 1.1 made the tree, stale-c is from then, and release 1.0 stored an edit of x."""
    shutil.copytree(AFTER_RELEASE_1, ".", dirs_exist_ok=True)
    assert home.run("decode", *"abc", "-o", "photos")[0] == 0
    if first == "repair":
        home.wipe("b")
        assert home.run("repair", *"abc")[0] == 0
    Path("photos/z").write_bytes(b"z")
    # The source has moved since the tree was written.
    assert home.encode("-k", 2, "-m", 1, "--force", places="abc", source="photos")[0] == 0
    assert home.run("verify", "a", "b", "stale-c")[0] == 1
    assert home.run("repair", "a", "b", "stale-c")[0] == 0
    assert home.restored(places=["b", "stale-c"]) == {"x": b"newer x", "y": b"y", "z": b"z"}


def give_to_owner(mode):
    for path in (Path("src"), *Path("src").rglob("*")):
        os.chown(path, OWNER, 4000)
        path.chmod(mode | 0o111 if path.is_dir() else mode)


def harm(home, how):
    match how:
        case "rot":
            home.rot("s/g")
        case "shifted":
            home.edit_unnoticed("s/g", lambda old: b"tag" + old)
        case "deleted":
            os.unlink("src/s/g")
        case "folder deleted":
            shutil.rmtree("src/s")
        case "side-car damaged":
            for part in (next(Path("src.mjp").glob(name)) for name in ("group.*", "index.*")):
                part.unlink()


def owner_carries_on(home):
    """Reads, edits and protects the file, and has it repaired."""
    assert home.read("s/g") == home.files["s/g"]
    home.write("s/g")
    home.write("s/new")
    assert mojette_ecc.protect("src").status == "intact"
    home.rot("a")
    return mojette_ecc.repair("src").status


@pytest.fixture
def warm(home):
    """Other users may be unable to read the package, so load all that they will need."""
    shutil.copytree("src", "warm")
    mojette_ecc.protect("warm", redundancy=1)
    with open("warm/a", "r+b") as file:
        file.write(b"edit")
    mojette_ecc.repair("warm", force=True)


@pytest.mark.filterwarnings("ignore:.*fork")
@pytest.mark.parametrize("how", ["rot", "shifted", "deleted", "folder deleted", "side-car damaged"])
def test_a_repair_by_root_does_not_lock_the_owner_out(home, as_user, warm, how):
    give_to_owner(0o600)
    as_user(OWNER, partial(mojette_ecc.protect, "src", redundancy=1))
    harm(home, how)
    assert mojette_ecc.repair("src").status == "repaired"
    assert as_user(OWNER, partial(owner_carries_on, home)) == "repaired"


@pytest.mark.filterwarnings("ignore:.*fork")
@pytest.mark.parametrize("how", ["rot", "shifted"])
def test_a_repair_by_a_colleague_does_not_block_protect(home, as_user, warm, how):
    give_to_owner(0o664)
    as_user(OWNER, partial(mojette_ecc.protect, "src", redundancy=1))
    for path in (Path("src.mjp"), *Path("src.mjp").iterdir()):
        path.chmod(0o775 if path.is_dir() else 0o664)
    harm(home, how)
    as_user(COLLEAGUE, partial(mojette_ecc.repair, "src"))
    assert home.read("s/g") == home.files["s/g"]
    assert as_user(OWNER, partial(mojette_ecc.protect, "src")).status == "intact"
    assert as_user(OWNER, partial(mojette_ecc.verify, "src")).status == "intact"


@pytest.mark.filterwarnings("ignore:.*fork")
def test_shards_that_root_has_mended_can_be_read_and_replaced_by_their_owner(
    home, as_user, packing
):
    home.encode(*packing, places="XYZ")
    home.restored(places="XYZ")
    give_to_owner(0o600)
    encode = partial(mojette_ecc.encode_tree, "src", list("ABC"), pack=bool(packing))
    as_user(OWNER, encode)
    for path in Path("A").iterdir():
        shutil.rmtree(path) if path.is_dir() else path.unlink()
    assert mojette_ecc.repair(list("ABC")).status == "repaired"
    assert as_user(OWNER, partial(mojette_ecc.verify, list("ABC"))).status == "intact"
    home.write("s/g")
    assert as_user(OWNER, encode).status == "intact"
