"""The small files at the top of a place that say what state it is in."""

from collections.abc import Iterable
from contextlib import closing, suppress
from functools import partial

from mojette_ecc.backends.base import Access, Place, Spot, explained, together
from mojette_ecc.gate.drafts import Draft, sweep, sync_all
from mojette_ecc.repository import names
from mojette_ecc.repository.listing import Folder, open_sources

_MAX_BYTES = 1 << 20


def put_mark(top: Folder, name: str, places: Iterable[Place], content: bytes = b"") -> None:
    """An empty mark goes where there is none. One with content replaces what is there."""
    there = top.marks.setdefault(name, {})
    wanted = [place for place in places if content or place not in there]

    def put(place: Place) -> None:
        if content:
            with Draft(
                place, name, name, Access(), direct=place.atomic and place not in there
            ) as draft:
                draft.write(content)
                draft.finish()
                draft.publish(replace=True)
        else:
            with (
                explained("write to", place.label),
                suppress(FileExistsError),
                closing(place.create(name, Access())) as mark,
            ):
                mark.finish()
        there[place] = Spot(place, name)

    sweep(top.spots(name))
    try:
        together([partial(put, place) for place in wanted], wanted)
    finally:
        if not there:
            del top.marks[name]
    sync_all(wanted)


def mark_as_tree(top: Folder, tree_id: object, suspects: Iterable[Place]) -> None:
    """Each place names its tree, even without the manifest. Only suspects are read."""
    content = f"{tree_id}\n".encode() if tree_id else b""
    marked = top.marks.get(names.TREE, {})
    wrong = [
        p for p in suspects if p in marked and content and read_mark(top, names.TREE, p) != content
    ]
    put_mark(top, names.TREE, [*wrong, *(p for p in top.reached if p not in marked)], content)


def read_mark(top: Folder, name: str, place: Place) -> bytes | None:
    spot = top.marks.get(name, {}).get(place)
    for source in open_sources([spot] if spot else ()):
        with suppress(OSError), closing(source):
            return bytes(source.read(0, min(source.size, _MAX_BYTES))) if source.size else b""
    return None


def clear_mark(top: Folder, name: str) -> None:
    def clear(place: Place) -> None:
        with explained("remove", place.label_of(name)), suppress(FileNotFoundError):
            place.remove(name)

    places = list(top.marks.pop(name, ()))
    together([partial(clear, place) for place in places], places)
    sync_all(places)
