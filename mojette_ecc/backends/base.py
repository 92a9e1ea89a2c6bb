"""What a place is: a folder of shards, on a disk or a server."""

import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import partial
from typing import NamedTuple, TypeVar

from mojette_ecc.errors import StorageError
from mojette_ecc.support.portable import NameRules
from mojette_ecc.support.printing import printable
from mojette_ecc.support.sources import Bytes, Source, reason

_MOST_AT_ONCE = 32

_T = TypeVar("_T")


class Access(NamedTuple):
    """Who may read a new file. The group's bits hold only for this group, if one is named."""

    mode: int = 0o666
    group: int | None = None

    def for_strangers(self) -> int:
        """The mode for a file whose group is another: that group gets what everybody gets."""
        shared = self.mode >> 3 & self.mode & 0o7
        return self.mode & 0o700 | shared << 3 | shared


class Contents(NamedTuple):
    files: dict[str, int | None]
    """Each file's size, where listing tells it at no cost."""
    folders: set[str]

    def may_omit(self, name: str) -> bool:
        """Whether a file or folder of this name can be there although it is not listed."""
        return False


class WithoutDotFiles(Contents):
    """From a server that has yet to list a name that starts with a dot. nginx never does."""

    def may_omit(self, name: str) -> bool:
        return name.startswith(".")


class CutShort(Contents):
    """The server has stopped at a limit, or has sent a page in place of a listing."""

    def may_omit(self, name: str) -> bool:
        return True


class NewFile(ABC):
    """A file being written. Until it is finished it may be partial, or not there at all.

    A remote one may raise the error of one call from a later one, up to `finish`.
    """

    def expect(self, size: int) -> None:  # noqa: B027 (only uploads in parts need it)
        """About so many bytes will be written. It counts only before the first write."""

    @abstractmethod
    def write(self, data: Bytes) -> int | None: ...

    @abstractmethod
    def finish(self) -> None:
        """Make the content durable."""

    @abstractmethod
    def close(self) -> None:
        """Let go of the file, finished or not."""


class Place(ABC):
    """Methods raise OSError, and may be called from many threads at once.

    A place can be pickled, for a worker on another machine.
    """

    label: str
    """What to call it in messages. It holds no secret."""
    key: str
    """Equal for two places only if they are the same."""
    remote = False
    atomic = False
    """Whether a new file appears only once it is finished."""
    cost = 0

    @abstractmethod
    def child(self, name: str) -> "Place": ...

    @abstractmethod
    def list(self) -> Contents: ...

    @abstractmethod
    def make(self, mode: int = 0o777, *, parents: bool = False) -> None:
        """Create the folder if it is not there."""

    @abstractmethod
    def size(self, name: str) -> int: ...

    @abstractmethod
    def source(self, spot: "Spot") -> "PlaceSource": ...

    @abstractmethod
    def create(self, name: str, access: Access) -> NewFile: ...

    @abstractmethod
    def rename(self, old: str, new: str, *, replace: bool = True) -> None:
        """Without `replace`, raise FileExistsError where the place can tell."""

    @abstractmethod
    def remove(self, name: str) -> None: ...

    def require_writable(self) -> None:  # noqa: B027 (most places can be written)
        """Raise UsageError if this kind of place is read-only, or lacks what writing takes."""

    def remove_folder(self) -> None:  # noqa: B027 (not every place can)
        """Remove this folder itself, if the place can do that with no risk to what is in it.

        A folder that is not empty always stays, and OSError may say so.
        """

    def name_rules(self, scratch: str) -> NameRules:
        """What the place does to names, where that can be found out."""
        return NameRules()

    def access(self, name: str) -> Access | None:
        return None

    def remove_if_abandoned(self, name: str) -> None:
        """Spare the file if a running process is known to be writing it."""
        self.remove(name)

    def follow(self, name: str) -> tuple["Place", str]:
        """Where the file really is, if the name is a link."""
        return self, name

    def sync(self) -> None:  # noqa: B027 (only local folders need it)
        """Make earlier renames and removals durable."""

    def lock(self, name: str = "") -> AbstractContextManager[object]:
        """Wait for the lock on the folder, or on a file in it, where the place has locks."""
        return nullcontext()

    def close(self) -> None:  # noqa: B027 (only remote places hold a connection)
        """Drop the connection. A later call takes it up again."""

    def label_of(self, name: str) -> str:
        return f"{self.label.rstrip('/')}/{name}" if self.label != "." else name


class Spot(NamedTuple):
    """A file in a place."""

    place: Place
    name: str
    size: int | None = None

    @property
    def label(self) -> str:
        return self.place.label_of(self.name)


class PlaceSource(Source):
    def __init__(self, spot: Spot) -> None:
        self.spot, self.label, self.cost = spot, spot.label, spot.place.cost
        self.size = spot.place.size(spot.name) if spot.size is None else spot.size


def together(calls: Sequence[Callable[[], _T]], places: Sequence[Place]) -> list[_T]:
    """Make the calls in turn, up to the first error; or at once, if any of the places is remote.

    Calls made at once have all ended before the first one's error is raised, also after Ctrl-C, so
    the caller can undo what they did.
    """
    if len(calls) < 2 or not any(place.remote for place in places):
        return [call() for call in calls]
    results: dict[int, _T] = {}
    errors: dict[int, BaseException] = {}
    waiting = list(enumerate(calls))[::-1]

    def work() -> None:
        while True:
            try:
                turn, call = waiting.pop()
            except IndexError:
                return
            try:
                results[turn] = call()
            except BaseException as error:
                errors[turn] = error

    count = min(len(calls), _MOST_AT_ONCE)
    threads = [threading.Thread(target=work, daemon=True) for _ in range(count)]
    try:
        for thread in threads:
            thread.start()
        for thread in threads:
            thread.join()
    except BaseException:
        waiting.clear()
        for thread in filter(threading.Thread.is_alive, threads):
            thread.join()
        raise
    if errors:
        raise errors[min(errors)]
    return [results[turn] for turn in range(len(calls))]


def look_up(spots: Sequence[Spot]) -> list[Spot]:
    """Ask for files by name, and return those that are not known to be absent.

    One whose size could not be learnt has none, and reading it will say why.
    """

    def ask(spot: Spot) -> Spot | None:
        try:
            return spot._replace(size=spot.place.size(spot.name))
        except (FileNotFoundError, NotADirectoryError):
            return None
        except OSError:
            return spot._replace(size=None)

    answers = together([partial(ask, spot) for spot in spots], [spot.place for spot in spots])
    return [spot for spot in answers if spot is not None]


def failure(action: str, label: str, error: OSError) -> StorageError:
    if isinstance(error, StorageError):
        return error
    return StorageError(f"cannot {action} {printable(label)}: {printable(reason(error))}")


@contextmanager
def explained(action: str, label: str) -> Iterator[None]:
    """Turn an OSError into a message that says what failed, and where."""
    try:
        yield
    except OSError as error:
        raise failure(action, label, error) from error
