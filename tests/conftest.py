import functools
import gc
import os

import pytest

from mojette_ecc import kernel
from mojette_ecc.backends import local
from mojette_ecc.cli.arguments import build_parser
from mojette_ecc.cli.main import main
from tests.damage import noise
from tests.systems import WINDOWS, lack_behind

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

TICK_NS = 100 if WINDOWS else 1

# Building the parser takes longer than most commands do on a test's small files.
shared_parser = functools.cache(build_parser)


def pytest_collection_finish():
    """The collector would otherwise go through every imported module, again and again."""
    gc.freeze()


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call():
    """A test whose scene cannot be set on Windows, as it needs a link or a fork, is skipped."""
    try:
        return (yield)
    except (OSError, AttributeError) as error:
        if lack := lack_behind(error):
            pytest.skip(lack)
        raise


pytest_runtest_setup = pytest_runtest_call


@pytest.fixture(params=kernel.NAMES)
def any_kernel(request, monkeypatch):
    """Run the test on each kernel. One that this machine lacks shows as skipped."""
    if request.param not in kernel.available():
        pytest.skip(f"this machine cannot run the {request.param} kernel")
    monkeypatch.setenv("MOJETTE_KERNEL", request.param)
    assert kernel.active().name == request.param
    return kernel.active()


@pytest.fixture
def mojette(capfd, tmp_path, monkeypatch):
    """Run the command in this process and in tmp_path. Returns its exit code, output and errors."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MOJETTE_DEBUG", "1")
    monkeypatch.setattr("mojette_ecc.cli.running.build_parser", shared_parser)

    def run(*arguments):
        capfd.readouterr()
        try:
            code = main([os.fspath(a) if isinstance(a, os.PathLike) else str(a) for a in arguments])
        except SystemExit as stop:
            code = stop.code
        out, err = capfd.readouterr()
        assert "Traceback" not in err, err
        return code, out.replace(os.linesep, "\n"), err.replace(os.linesep, "\n")

    return run


@pytest.fixture
def dropped(monkeypatch):
    """Gains the number of each file that is dropped from the system's cache."""
    numbers = []

    def note(file):
        numbers.append(os.stat(file).st_ino)

    if WINDOWS:
        monkeypatch.setattr(local.windows, "purge_cache", note)
    else:
        monkeypatch.setattr(local, "drop_cache", note)
    return numbers


@pytest.fixture
def tree(tmp_path):
    """A small tree with one of everything that this system can hold."""
    root = tmp_path / "tree"
    (root / "deep" / "er").mkdir(parents=True)
    (root / "empty folder").mkdir()
    (root / "a.txt.00.mjt").mkdir()
    files = {
        "a.txt": b"alpha",
        "empty": b"",
        "mojette-manifest": b"a user's own file",
        "deep/big.bin": noise(300_000),
        "a.txt.00.mjt/inside": b"in a folder named like a shard",
    }
    if WINDOWS:
        files |= {"deep/er/[x] versionId=1#%41\uef80.txt": b"awkward", "deep/\u5199": b"not Latin"}
    else:
        files["deep/er/[x]* ?versionId=1#%41\n\uef80.txt"] = b"awkward"
        files[os.fsdecode(b"deep/caf\xe9")] = b"not UTF-8"
    for name, content in files.items():
        (root / name).write_bytes(content)
    (root / "deep" / "big.bin").chmod(0o750)
    if not WINDOWS:
        (root / "link").symlink_to("deep/big.bin")
        (root / "deep" / "outside").symlink_to(tmp_path)
        (root / "dangling").symlink_to("nowhere")
        (root / "deep" / "er").chmod(0o550)
    for step, path in enumerate([*sorted(root.rglob("*")), root]):
        os.utime(path, ns=(0, 10**18 + step * TICK_NS), follow_symlinks=WINDOWS)
    return root
