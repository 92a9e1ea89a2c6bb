"""A restore into a folder that already holds something."""

import os
import shutil
from pathlib import Path

import pytest

from mojette_ecc import decode_tree
from tests.damage import noise
from tests.operations.conftest import PLACES
from tests.operations.test_doubt import trees
from tests.snapshots import contents, snapshot


def test_skip_existing_brings_back_what_is_gone_and_reverts_nothing(desk):
    output = "src" if desk.is_tree else "src/a"
    desk.write("a", b"a newer edit")
    os.chmod("src/sub", 0o711)
    mode = os.stat("src/sub").st_mode
    if desk.is_tree:
        os.unlink("src/sub/b")
    assert desk.run("decode", *PLACES, "-o", output, "--skip-existing")[0] == 0
    assert contents("src") == {"a": b"a newer edit", "sub/b": noise(3000, 2)}
    assert os.stat("src/sub").st_mode == mode
    assert desk.run("decode", *PLACES, "-o", output, "--skip-existing", "--force")[0] == 2


@trees
def test_skip_existing_passes_over_a_folder_that_has_become_a_file(desk):
    shutil.rmtree("src/sub")
    desk.write("sub", b"a file now")
    os.unlink("src/a")
    assert decode_tree(PLACES, "src", skip_existing=True).counts == {"restored": 1, "skipped": 1}
    assert contents("src") == {"a": desk.a, "sub": b"a file now"}


def test_force_replaces_an_empty_folder_but_no_other(desk):
    os.makedirs("out/a/inner")
    assert desk.run("decode", *PLACES, "-o", "out", "--force")[0] == 2
    os.rmdir("out/a/inner")
    assert desk.run("decode", *PLACES, "-o", "out", "--force")[0] == 0
    assert Path("out/a").read_bytes() == desk.a


@trees
@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_second_restore_works_in_the_read_only_folders_of_the_first(desk):
    for folder in ("src/sub", "src"):
        os.chmod(folder, 0o555)
    desk.encode()
    decode_tree(PLACES, "warm")
    if (child := os.fork()) == 0:
        try:
            # Root may write anywhere, so the child gives that right up.
            if os.geteuid() == 0:
                home = Path("/tmp", f"mojette-test-{os.getpid()}")
                os.chdir(shutil.copytree(".", home))
                for path in (home, *home.rglob("*")):
                    os.chown(path, 4242, 4242)
                os.setuid(4242)
            statuses = {decode_tree(PLACES, "out", force=True).status for _ in range(2)}
            os._exit(statuses != {"intact"} or snapshot("out") != snapshot("src"))
        finally:
            os._exit(1)
    status = os.waitpid(child, 0)[1]
    shutil.rmtree(f"/tmp/mojette-test-{child}", ignore_errors=True)
    assert status == 0
