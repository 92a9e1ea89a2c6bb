import os

import pytest

from mojette_ecc import kernel
from mojette_ecc.cli.main import main

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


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

    def run(*arguments):
        capfd.readouterr()
        try:
            code = main([os.fspath(a) if isinstance(a, os.PathLike) else str(a) for a in arguments])
        except SystemExit as stop:
            code = stop.code
        out, err = capfd.readouterr()
        assert "Traceback" not in err, err
        return code, out, err

    return run
