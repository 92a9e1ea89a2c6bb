"""Everything that the command prints goes through here."""

import os
import sys
import time
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import asdict, is_dataclass
from typing import Any, TextIO

from mojette_ecc.backends.urls import redact
from mojette_ecc.cli.units import duration, size
from mojette_ecc.reports.sets import Progress
from mojette_ecc.support.printing import printable

_FIRST_SECONDS = 0.5
_EVERY_SECONDS = 0.1


class Console:
    """Results go to standard output, as text or JSON. Remarks and progress go to standard error."""

    def __init__(self, *, json: bool = False, quiet: bool = False) -> None:
        self._json, self._quiet = json, quiet
        self.out: TextIO = sys.stdout
        """Where results go. It is standard error when the data takes standard output."""
        self._progress_width = 0

    def result(self, value: Any, lines: Iterable[str]) -> None:
        """Print the value as JSON, or else the lines."""
        self._clear()
        if self._json:
            import json

            document = (
                asdict(value) if is_dataclass(value) and not isinstance(value, type) else value
            )
            print(json.dumps(document, indent=2), file=self.out)
        elif not self._quiet:
            for line in lines:
                _print(line, self.out)

    @property
    def prints_lines(self) -> bool:
        return not (self._json or self._quiet)

    def warn(self, message: str, *, always: bool = False) -> None:
        if always or not self._quiet:
            self._clear()
            _print(f"mojette: {message}", sys.stderr)

    def error(self, kind: str, message: str) -> None:
        with suppress(OSError):
            self.warn(message, always=True)
            if self._json:
                self.result({"error": {"kind": kind, "message": redact(message)}}, ())

    @property
    def is_watched(self) -> bool:
        """Whether to show progress. On Windows, NUL claims to be a terminal, but has no size."""
        if self._quiet or sys.stderr is None or not sys.stderr.isatty():
            return False
        try:
            os.get_terminal_size(sys.stderr.fileno())
        except (OSError, ValueError):
            return False
        return True

    def progress(self, verb: str) -> Progress | None:
        """Only on a terminal, and only once the work turns out to be long."""
        if not self.is_watched:
            return None
        start = time.monotonic()
        due, last = start + _FIRST_SECONDS, 0

        def show(done: int, total: int | None) -> None:
            nonlocal start, due, last
            now = time.monotonic()
            if done < last:
                # The next of several paths has begun.
                start = now
            last = done
            if now >= due:
                due = now + _EVERY_SECONDS
                self.show_progress(progress_line(verb, done, total, now - start))

        return show

    def show_progress(self, line: str) -> None:
        """Overwrite the last such line with spaces, as older consoles know no code that erases."""
        # A line that wraps cannot be overwritten.
        line = line[: (os.get_terminal_size(sys.stderr.fileno()).columns or 80) - 1]
        self._progress_width = max(self._progress_width, len(line))
        sys.stderr.write(f"\r{line:{self._progress_width}}")
        sys.stderr.flush()

    def finish(self) -> None:
        self._clear()
        if self.out is not None:
            self.out.flush()

    def _clear(self) -> None:
        if width := self._progress_width:
            self._progress_width = 0
            sys.stderr.write(f"\r{' ' * width}\r")
            sys.stderr.flush()


def progress_line(verb: str, done: int, total: int | None, seconds: float) -> str:
    if not total:
        return f"{verb} {size(done)}, {duration(seconds)}"
    line = f"{verb} {size(done)} of {size(total)} ({100 * done // total}%), {duration(seconds)}"
    if 0 < done < total and seconds >= _FIRST_SECONDS:
        line += f", about {duration(seconds * (total - done) / done)} left"
    return line


def _print(text: str, stream: TextIO | None) -> None:
    if stream is not None:
        safe = "\n".join(map(printable, redact(text).split("\n")))
        encoding = stream.encoding or "utf-8"
        print(safe.encode(encoding, "backslashreplace").decode(encoding), file=stream)
