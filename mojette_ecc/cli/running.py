"""Run one command, and turn whatever goes wrong into a message and an exit code."""

import _thread
import gc
import os
import signal
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from types import FrameType

from mojette_ecc import kernel
from mojette_ecc.cli import shell
from mojette_ecc.cli.arguments import build_parser
from mojette_ecc.cli.console import Console
from mojette_ecc.cli.exits import BY_KIND, INTERNAL
from mojette_ecc.errors import MojetteError
from mojette_ecc.reports.status import Cause
from mojette_ecc.reports.summary import kind_of
from mojette_ecc.support import logs
from mojette_ecc.support.printing import printable
from mojette_ecc.support.sources import reason

_RESEND_SECONDS = 0.05


class _Terminated(KeyboardInterrupt):
    """SIGTERM tidies up as Ctrl-C does."""


def run(argv: Sequence[str] | None) -> int:
    # Our own threads fill the cores, and more from BLAS would only fight them.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    if argv is None and threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGTERM, _terminate)
        sys.unraisablehook = _interrupt_again
    if argv is None:
        kernel.keep_freed_memory()
        shell.write_utf8_to_pipes()
    if argv is None and not os.environ.get("MOJETTE_DEBUG"):
        logs.set_ups.append(_silence_other_packages)
    console = Console()
    try:
        words = sys.argv[1:] if argv is None else argv
        args = build_parser(words[0] if words else None).parse_args(words)
        if argv is None:
            gc.freeze()
            gc.enable()
        args.console = console = Console(json=args.json, quiet=args.quiet)
        shell.expand_wildcards(args)
        with _warnings_to(console):
            code: int = args.run(args)
        console.finish()
        return code
    except KeyboardInterrupt as interrupt:
        console.error("interrupted", "interrupted")
        return 128 + (signal.SIGTERM if isinstance(interrupt, _Terminated) else signal.SIGINT)
    except MojetteError as error:
        kind, message = kind_of(error), str(error)
    except OSError as error:
        where = (
            f"{os.fsdecode(error.filename)}: " if isinstance(error.filename, str | bytes) else ""
        )
        kind, message = Cause.IO, printable(where + reason(error))
    except Exception as error:
        import traceback

        details = traceback.format_exc() if os.environ.get("MOJETTE_DEBUG") else repr(error)
        console.error("internal", f"internal error: {details}\nMOJETTE_DEBUG=1 shows where.")
        return INTERNAL
    console.error(kind, message)
    _release_stdout()
    return BY_KIND[kind]


@contextmanager
def _warnings_to(console: Console) -> Iterator[None]:
    """The library logs what must be said at once, such as that it waits for a lock."""

    def listen() -> None:
        import logging

        class Handler(logging.Handler):
            def emit(self, record: logging.LogRecord) -> None:
                console.warn(record.getMessage(), always=True)

        logger, handler = logging.getLogger("mojette_ecc"), Handler(logging.WARNING)
        logger.addHandler(handler)
        stack.callback(logger.removeHandler, handler)

    with ExitStack() as stack:
        logs.set_ups.append(listen)
        stack.callback(logs.set_ups.clear)
        yield


def _silence_other_packages() -> None:
    """Network libraries log each failed send, which would bury the one message that matters."""
    import logging

    logging.getLogger().addHandler(logging.NullHandler())


def _terminate(number: int, frame: FrameType | None) -> None:
    raise _Terminated


def _interrupt_again(unraisable: "sys.UnraisableHookArgs") -> None:
    """Python drops an interrupt that lands in a finalizer or a callback, so send it once more."""
    if not isinstance(unraisable.exc_value, KeyboardInterrupt):
        sys.__unraisablehook__(unraisable)
        return
    number = signal.SIGTERM if isinstance(unraisable.exc_value, _Terminated) else signal.SIGINT
    # Sent at once, it would land in this hook and be dropped again.
    threading.Timer(_RESEND_SECONDS, _thread.interrupt_main, [number]).start()


def _release_stdout() -> None:
    """If standard output is broken, Python would report it again on the way out."""
    try:
        sys.stdout.flush()
    except (OSError, AttributeError):
        with suppress(OSError, ValueError, AttributeError):
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
