"""The small files at the top of a place that say what state it is in."""

from collections.abc import Callable, Iterable
from contextlib import closing, suppress
from functools import partial

from mojette_ecc.backends.base import Access, Place, Spot, explained, together
from mojette_ecc.errors import UsageError
from mojette_ecc.gate import rules
from mojette_ecc.gate.drafts import Draft, sweep
from mojette_ecc.gate.rules import Ours, sync_all
from mojette_ecc.repository import names
from mojette_ecc.repository.listing import Folder, read_small
from mojette_ecc.support.sources import write_fully

_MAX_BYTES = 1 << 20


def put_mark(top: Folder, name: str, places: Iterable[Place], content: bytes = b"") -> None:
    """Put a mark where there is none. One that is there stays as it is."""

    def put(place: Place) -> None:
        with (
            explained("write to", place.label),
            suppress(FileExistsError),
            closing(place.create(name, Access())) as mark,
        ):
            if content:
                write_fully(mark, content)
            mark.finish()

    marked = top.marks.get(name, {})
    _in_each(top, name, [place for place in places if place not in marked], put)


def rewrite_mark(top: Folder, name: str, places: Iterable[Place], content: bytes) -> None:
    """Give a mark this content, at one stroke."""
    marked = set(top.marks.get(name, ()))

    def put(place: Place) -> None:
        direct = place.atomic and place not in marked
        with Draft(place, name, name, Access(), direct=direct) as draft:
            write_fully(draft, content)
            draft.finish()
            draft.publish_over(Ours(), None)

    _in_each(top, name, list(places), put)


def _in_each(top: Folder, name: str, places: list[Place], put: Callable[[Place], None]) -> None:
    def put_and_note(place: Place) -> None:
        put(place)
        top.marks.setdefault(name, {})[place] = Spot(place, name)

    sweep(top.spots(name), None)
    together([partial(put_and_note, place) for place in places], places)
    sync_all(places)


def mark_as_tree(top: Folder, tree_id: object, suspects: Iterable[Place]) -> None:
    """Each place names its tree, even without the manifest. Only suspects are read."""
    marked = top.marks.get(names.TREE, {})
    unmarked = [place for place in top.reached if place not in marked]
    if not tree_id:
        put_mark(top, names.TREE, unmarked)
        return
    content = f"{tree_id}\n".encode()
    wrong = [p for p in suspects if p in marked and read_mark(top, names.TREE, p) != content]
    rewrite_mark(top, names.TREE, [*wrong, *unmarked], content)


def tree_id_in(top: Folder, place: Place) -> str:
    """Empty if the place names none."""
    return (read_mark(top, names.TREE, place) or b"").decode("ascii", "replace").strip()


def read_mark(top: Folder, name: str, place: Place) -> bytes | None:
    spot = top.marks.get(name, {}).get(place)
    return None if spot is None else read_small(spot, _MAX_BYTES)


def clear_mark(top: Folder, name: str) -> None:
    marks = list(top.marks.pop(name, {}).values())
    rules.remove(marks, Ours(), None)
    sync_all(mark.place for mark in marks)


def note_weaker_versions(top: Folder) -> None:
    """Have each encode look at the kept versions, which a quiet one otherwise spares itself.

    One place that bears the mark is enough, so a full one is no error.
    """
    with suppress(OSError, UsageError):
        put_mark(top, names.WEAKER, top.reached)
