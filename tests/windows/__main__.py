"""Cross-build a Windows wheel, install it in a Windows CPython under Wine, and run the tests there.

Usage: python -m tests.windows [ARGUMENTS OF PYTEST], or `make windows`.
"""

import os
import shutil
import subprocess
import sys
import tempfile
import tomllib
import zipfile
from pathlib import Path

HERE = Path(__file__).parent
ROOT = HERE.parent.parent
HOME = ROOT / ".venv" / "windows"
PYTHON = HOME / "python"
PACKAGES = PYTHON / "Lib" / "site-packages"
VERSION = "3.12"
COMPILER = "x86_64-w64-mingw32-gcc"
DEBIAN_PACKAGES = ("wine", "wine64", "gcc-mingw-w64-x86-64-win32")
LINTERS = ("ruff", "mypy", "import-linter")

LIBRARY_OVERRIDES = {
    "ucrtbase": "n,b",  # Microsoft's C runtime first: NumPy calls functions that Wine's lacks.
    "wbemprox": "",  # Wine's WMI aborts the process when `platform` asks it anything.
    "mscoree": "",  # These two would offer to download .NET and a browser.
    "mshtml": "",
    "winedbg.exe": "",  # A crash must end the process, and not wait in a debugger.
}
WINE = {
    "WINEPREFIX": str(HOME / "prefix"),
    "WINEDEBUG": "-all",
    "WINEPATH": ";".join(f"Z:{PYTHON / folder}" for folder in ("", "Library/bin", "Scripts")),
    "WINEDLLOVERRIDES": ";".join(f"{name}={order}" for name, order in LIBRARY_OVERRIDES.items()),
    "LC_ALL": "C.UTF-8",
}


def run(*words, **variables):
    subprocess.run(words, check=True, env=os.environ | variables)


def require_tools():
    if not (shutil.which("wine") and shutil.which(COMPILER)):
        if os.geteuid() != 0 or not shutil.which("apt-get"):
            sys.exit(f"Install Wine and MinGW. On Debian: apt install {' '.join(DEBIAN_PACKAGES)}")
        run("apt-get", "update")
        install = "apt-get", "install", "--yes", "--no-install-recommends"
        run(*install, *DEBIAN_PACKAGES, DEBIAN_FRONTEND="noninteractive")
    if not shutil.which("micromamba"):
        sys.exit("Install micromamba, which fetches conda-forge's CPython for Windows.")


def install_python():
    shutil.rmtree(PYTHON, ignore_errors=True)
    where = "--root-prefix", HOME / "mamba", "--prefix", PYTHON, "--channel", "conda-forge"
    run("micromamba", "create", "-qy", "--platform", "win-64", *where, f"python={VERSION}")
    # Pure-Python packages were put where Linux has them, and Wine cannot tell lib from Lib.
    shutil.rmtree(PYTHON / "lib", ignore_errors=True)
    library = PYTHON / "bcryptprimitives.dll"
    run(COMPILER, "-shared", HERE / "bcryptprimitives.c", "-ladvapi32", "-o", library)


def install_requirements():
    """With uv, since pip would choose packages by the markers of Linux."""
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = [each for name, each in project["optional-dependencies"].items() if name != "bench"]
    declared = [item for items in (project["dependencies"], *extras) for item in items]
    wanted = [item for item in declared if not item.startswith((project["name"], *LINTERS))]
    target = "--target", PACKAGES, "--python-platform", "windows", "--python-version", VERSION
    run(sys.executable, "-m", "uv", "pip", "install", "--quiet", *target, "pip", *wanted)
    shutil.copy(HERE / "sitecustomize.py", PACKAGES)


def build_wheel(scratch):
    """Have setup.py build with MinGW. Returns the wheel, which is left in dist/."""
    source = scratch / "source"
    leave_out = shutil.ignore_patterns("__pycache__", "*.so", "*.pyd")
    shutil.copytree(ROOT / "mojette_ecc", source / "mojette_ecc", ignore=leave_out)
    for name in "setup.py", "pyproject.toml", "README.md", "LICENSE":
        shutil.copy(ROOT / name, source)
    (source / "setup.cfg").write_text(
        "[bdist_wheel]\nplat_name = win_amd64\n"
        "[build_ext]\nplat_name = win_amd64\nlibraries = python3\n"
        f"include_dirs = {PYTHON / 'include'}\nlibrary_dirs = {PYTHON / 'libs'}\n"
    )
    # MinGW links with the old C runtime, whose copy of the environment Python does not update.
    specs = subprocess.check_output([COMPILER, "-dumpspecs"], text=True)
    (scratch / "specs").write_text(specs.replace("-lmsvcrt", "-lucrt"))
    compiler = f"{COMPILER} -specs={scratch / 'specs'}"
    run(
        *(sys.executable, "-m", "pip", "wheel", "--quiet", "--no-deps", "-w", scratch, source),
        CC=compiler,
        # GCC keeps vectors on the stack as if it were aligned for them, which on Windows it is not.
        CFLAGS="-D_UCRT -Wa,-muse-unaligned-vector-move",
        LDSHARED=f"{compiler} -shared -static-libgcc",
    )
    [wheel] = scratch.glob("*-cp311-abi3-win_amd64.whl")
    if "mojette_ecc/kernel/_native.pyd" not in zipfile.ZipFile(wheel).namelist():
        sys.exit(f"{wheel.name} has no C kernel, so MinGW failed to compile it.")
    (ROOT / "dist").mkdir(exist_ok=True)
    return Path(shutil.copy(wheel, ROOT / "dist"))


def start_wine():
    """Its services outlive the command that starts them, so they must inherit no pipe."""
    quiet = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.DEVNULL)
    steps = ["wineserver --persistent", "wineboot"]
    if not (HOME / "prefix").exists():
        steps = ["wineboot --init", "wine winecfg -v win10", "wineserver --wait", *steps]
    for step in steps:
        subprocess.run(step.split(), env=os.environ | WINE, **quiet)


def windows_python(*words, folder):
    """Returns the exit code. Under Wine, Python starts only if its standard streams are pipes."""
    variables = {name: value for name, value in os.environ.items() if not name.startswith("PYTHON")}
    with subprocess.Popen(
        ["wine", PYTHON / "python.exe", "-u", *words],
        cwd=folder,
        env=variables | WINE,
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
    ) as process:
        process.stdin.close()
        while chunk := process.stdout.read1():
            os.write(sys.stdout.fileno(), chunk)
    return process.returncode


def install_and_test(wheel, scratch, arguments):
    """The tests run in a copy that has no mojette_ecc/, so they can import only the wheel's."""
    folder = scratch / "project"
    for name in "tests", "docs", "examples", "bench":
        shutil.copytree(ROOT / name, folder / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in "pyproject.toml", "README.md", "LICENSE":
        shutil.copy(ROOT / name, folder)
    pip = "-m", "pip", "install", "--quiet", "--no-index", "--no-deps", "--force-reinstall"
    native = "import mojette_ecc.kernel._native"
    for words in (*pip, f"Z:{wheel}"), ("-c", native), ("-m", "pytest", *arguments):
        if code := windows_python(*words, folder=folder):
            return code
    return 0


def main(arguments):
    require_tools()
    if not (PYTHON / "ready").exists():
        install_python()
        (PYTHON / "ready").touch()
    install_requirements()
    with tempfile.TemporaryDirectory() as scratch:
        wheel = build_wheel(Path(scratch))
        start_wine()
        try:
            return install_and_test(wheel, Path(scratch), arguments)
        finally:
            subprocess.run(["wineserver", "--kill"], env=os.environ | WINE)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
