"""A simulated disk that is as awkward as exFAT on any system: one folder, seen through `os`.

It ignores case and the Unicode form, drops final dots and spaces, forbids the characters and names
that Windows forbids, and has no links, no modes and times of 10 ms. It shares no code with the
package. Only this process sees it.
"""

import builtins
import errno
import io
import os
import unicodedata

FORBIDDEN = set('<>:"\\|?*') | set(map(chr, range(32))) | set(map(chr, range(0xD800, 0xE000)))
DEVICES = {
    "CON",
    "PRN",
    "AUX",
    "NUL",
    *(f"{port}{n}" for port in ("COM", "LPT") for n in range(10)),
}
TICK_NS = 10_000_000
MODE = 0o755
LOOKUPS = ("stat", "lstat", "scandir", "listdir", "unlink", "remove", "rmdir", "readlink", "access")


def folded(name):
    return unicodedata.normalize("NFC", name).upper()


def failing(code, path):
    return OSError(code, os.strerror(code), path)


class Exfat:
    """Everything below the `roots`. `refusal` is the errno of a link or a chmod."""

    def __init__(self, patch, *roots, refusal=errno.EPERM):
        self.roots = [os.path.join(os.path.realpath(root), "") for root in roots]
        self.refusal, self.sets_times = refusal, True
        self._listdir = os.listdir
        wrappers = {
            **dict.fromkeys(LOOKUPS, self._lookup),
            **dict.fromkeys(("rename", "replace"), self._rename),
            **dict.fromkeys(("link", "symlink"), self._link),
            **dict.fromkeys(("chmod", "fchmod", "chown"), self._refuse),
            **{"open": self._open, "mkdir": self._mkdir, "utime": self._utime},
        }
        for name, wrapper in wrappers.items():
            if real := getattr(os, name, None):
                patch.setattr(os, name, wrapped := self._wrap(wrapper, real))
                if real in os.supports_follow_symlinks:
                    supported = {*os.supports_follow_symlinks, wrapped}
                    patch.setattr(os, "supports_follow_symlinks", supported)
        for module in builtins, io:
            patch.setattr(module, "open", self._wrap(self._open_file, module.open))
        patch.setattr(io, "FileIO", self._file_class(io.FileIO))

    def holds(self, path):
        return self._root_of(path) is not None

    def real(self, path, *, creating=False):
        """The path as the folder underneath spells it."""
        if isinstance(path, int) or (root := self._root_of(path)) is None:
            return path
        real = root
        for part in self._absolute(path)[len(root) :].split(os.sep):
            part = part.rstrip(". ")
            if FORBIDDEN & set(part) or part.partition(".")[0].upper() in DEVICES:
                raise failing(errno.EINVAL if creating else errno.ENOENT, os.fspath(path))
            try:
                there = self._listdir(real)
            except OSError:
                there = []
            alike = (name for name in there if folded(name) == folded(part))
            real = os.path.join(real, part if part in there else next(alike, part))
        return real

    def _absolute(self, path):
        if isinstance(path, int):
            return os.readlink(f"/proc/self/fd/{path}") if os.path.isdir("/proc/self/fd") else ""
        return os.path.abspath(os.fsdecode(path))

    def _root_of(self, path):
        absolute = os.path.join(self._absolute(path), "")
        return next((root for root in self.roots if absolute.startswith(root)), None)

    def _wrap(self, wrapper, real):
        def call(*arguments, **options):
            # Only shutil.rmtree works relative to a folder, and with the names that it has listed.
            if not arguments or options.get("dir_fd") is not None:
                return real(*arguments, **options)
            return wrapper(real, *arguments, **options)

        return call

    def _lookup(self, real, path, *rest, **options):
        try:
            return real(self.real(path), *rest, **options)
        except FileNotFoundError:
            if real.__name__ == "access":
                return False
            raise

    def _rename(self, real, old, new, **options):
        if os.path.join(self._absolute(old), "") in self.roots:
            return real(old, new, **options)  # The whole disk is taken out.
        old, target = self.real(old), self.real(new, creating=True)
        if self.holds(new) and old == target:
            target = os.path.join(os.path.dirname(target), os.path.basename(new))
        return real(old, target, **options)

    def _link(self, real, target, path, *rest, **options):
        if self.holds(path):
            code = errno.EEXIST if os.path.lexists(path) else self.refusal
            raise failing(code, os.fspath(path))
        return real(target, path, *rest, **options)

    def _refuse(self, real, path, *rest, **options):
        if self.holds(path):
            raise failing(self.refusal, path)
        return real(path, *rest, **options)

    def _open(self, real, path, flags, mode=0o777, **options):
        mode = MODE if self.holds(path) else mode
        return real(self.real(path, creating=bool(flags & os.O_CREAT)), flags, mode, **options)

    def _mkdir(self, real, path, mode=0o777, **options):
        return real(self.real(path, creating=True), MODE if self.holds(path) else mode, **options)

    def _utime(self, real, path, times=None, **options):
        if self.holds(path):
            if not self.sets_times:
                raise failing(self.refusal, path)
            if times:
                times, options["ns"] = None, [round(time * 1e9) for time in times]
            if "ns" in options:
                options["ns"] = tuple(time - time % TICK_NS for time in options["ns"])
        return real(self.real(path), times, **options)

    def _open_file(self, real, path, mode="r", *rest, **options):
        if options.get("opener") is None:
            path = self.real(path, creating="r" not in mode)
        return real(path, mode, *rest, **options)

    def _file_class(self, real):
        class Like(type(real)):
            def __instancecheck__(cls, value):
                return isinstance(value, real)

            def __call__(cls, *arguments, **options):
                return self._open_file(real, *arguments, **options)

        return Like("FileIO", (real,), {})
