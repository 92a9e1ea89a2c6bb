"""Install the committed project in each way that a user might, and run it: `make packages`."""

import os
import re
import subprocess
import sys
import tempfile
import tomllib
import zipfile
from pathlib import Path

ROOT = Path(__file__).parent.parent


def run(*words, **options):
    return subprocess.run(words, check=True, text=True, stdout=subprocess.PIPE, **options).stdout


def install(folder, *requirements, **variables):
    run(sys.executable, "-m", "venv", folder)
    pip = folder / "bin" / "pip", "install", "--quiet", "--no-cache-dir"
    run(*pip, *requirements, env={**os.environ, **variables})
    return folder / "bin"


def main_job(scripts, *, native):
    version = run(scripts / "mojette", "--version", cwd=scripts).strip()
    assert ("kernel numpy" not in version) == native, version
    assert "identical" in run(scripts / "python", ROOT / "examples" / "demo.py", cwd=scripts)
    job = scripts / "mojette", "encode", ROOT / "examples", "-o", scripts.parent / "shards"
    errors = subprocess.run(job, check=True, text=True, capture_output=True, cwd=scripts).stderr
    assert errors.count("the C kernel was not built") == (not native), errors
    print(f"{scripts.parent.name}: {version}", flush=True)


def oldest_versions():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = [each for name, each in project["optional-dependencies"].items() if name != "test"]
    declared = [item for items in (project["dependencies"], *extras) for item in items]
    return [item.replace(">=", "==") for item in declared if re.fullmatch(r"[\w-]+>=[\d.]+", item)]


def main(folder):
    clone, dist = folder / "clone", folder / "dist"
    run("git", "clone", "--quiet", ROOT, clone)
    run(install(folder / "builder", "build") / "python", "-m", "build", "-o", dist, clone)
    (sdist,), (wheel,) = dist.glob("*.tar.gz"), dist.glob("*.whl")
    shipped = {Path(name).name for name in zipfile.ZipFile(wheel).namelist()}
    assert {"py.typed", "_native.pyi", "_native.abi3.so", "LICENSE", "METADATA"} <= shipped
    assert "-cp311-abi3-" in wheel.name

    main_job(install(folder / "sdist", sdist), native=True)
    main_job(install(folder / "wheel", wheel), native=True)
    main_job(install(folder / "git", f"git+{ROOT.resolve().as_uri()}"), native=True)
    main_job(install(folder / "no compiler", sdist, CC="no-such-compiler"), native=False)

    # pip takes many minutes to find a boto3 that suits an old botocore.
    scripts = install(folder / "oldest", "uv")
    uv = scripts / "uv", "pip", "install", "--quiet", "--python", scripts / "python"
    # Later versions of pyarrow need NumPy 2, and do not declare it.
    run(*uv, "-e", f"{clone}[test]", *oldest_versions(), "pyarrow<21")
    print("with", *oldest_versions(), flush=True)
    subprocess.run(
        [scripts / "python", "-m", "pytest", "-q", "-n", "auto", "--dist", "worksteal"],
        cwd=clone,
        check=True,
    )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
