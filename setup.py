"""The C extension. Everything else about the package is in pyproject.toml."""

import os
import sysconfig
from concurrent.futures import ThreadPoolExecutor
from glob import glob

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

# A free-threaded Python has no stable ABI, so its wheel serves that version alone.
STABLE_ABI = not sysconfig.get_config_var("Py_GIL_DISABLED")


class BuildInParallel(build_ext):
    """The loops are compiled for three processors, and setuptools would take them in turn."""

    def build_extensions(self):
        compile_in_turn = self.compiler.compile

        def compile_at_once(sources, **options):
            with ThreadPoolExecutor() as pool:
                results = pool.map(lambda source: compile_in_turn([source], **options), sources)
                return [name for objects in results for name in objects]

        self.compiler.compile = compile_at_once
        super().build_extensions()

    def get_ext_filename(self, fullname):
        """In a cross-build for Windows, setuptools would name the module as this machine does."""
        if self.plat_name.startswith("win") and os.name != "nt":
            return os.path.join(*fullname.split(".")) + ".pyd"
        return super().get_ext_filename(fullname)


setup(
    cmdclass={"build_ext": BuildInParallel},
    ext_modules=[
        Extension(
            "mojette_ecc.kernel._native",
            sources=sorted(glob("mojette_ecc/kernel/c/*.c")),
            depends=sorted(glob("mojette_ecc/kernel/c/**/*.h", recursive=True)),
            extra_compile_args=["-O3", "-g0", "-std=gnu11", "-fvisibility=hidden"],
            py_limited_api=STABLE_ABI,
            # Without a compiler the install still succeeds, and the NumPy kernel serves.
            optional=True,
        )
    ],
    # One wheel serves Python 3.11 and later. kernel/c/binding.h sets the same version.
    options={"bdist_wheel": {"py_limited_api": "cp311" if STABLE_ABI else False}},
)
