"""The mark of a run that has not finished, and how to tell what that run has written.

A run that is stopped leaves sets that no manifest lists. So does a person who puts a loose set in
a tree's place. To tell them apart, the mark names what was there before the run began.
"""

from collections.abc import Collection
from contextlib import suppress
from typing import TYPE_CHECKING

from mojette_ecc.errors import StorageError, is_lack_of_room
from mojette_ecc.repository import names
from mojette_ecc.repository.listing import Folder
from mojette_ecc.repository.marks import put_mark, read_mark, rewrite_mark

if TYPE_CHECKING:
    from mojette_ecc.repository.tree.tree import Tree

HOW_TO_RETIRE = "To retire one, name those that stay with mojette recode -o"
UNFINISHED_RECODE = (
    "a recode of this tree has not finished, so it needs its old places and its new ones. "
    "Run mojette recode again"
)


def is_being_recoded(tree: "Tree") -> bool:
    """A recode says so in the manifest, as it leaves no file missing or old."""
    return bool(tree.manifest.header.get("recoding"))


def begin_run(tree: "Tree", source_names: Collection[str] = ()) -> None:
    """`source_names` are those at the top of the source, whose folders the run will mirror."""
    top = tree.top
    strangers = strangers_in(top)
    known = strangers is not None
    if strangers is None:
        strangers = _unlisted_at_top(tree, source_names)
    try:
        if not known:
            rewrite_mark(
                top, names.UNFINISHED, top.marks.get(names.UNFINISHED, ()), _text(strangers)
            )
        put_mark(top, names.UNFINISHED, top.reached, _text(strangers))
    except StorageError as error:
        if not is_lack_of_room(error):
            raise
        # An empty mark needs no room, and this may be the run that frees some.
        put_mark(top, names.UNFINISHED, top.reached)


def note_stranger(top: Folder, stem: str) -> None:
    """A loose set is about to be written where a run has not finished."""
    strangers = strangers_in(top)
    if strangers is not None and not strangers >= (own := names.stem_keys(stem)):
        rewrite_mark(top, names.UNFINISHED, top.marks[names.UNFINISHED], _text(strangers | own))


def strangers_in(top: Folder) -> set[str] | None:
    """The sets and folders at the top that are not the tree's. None if no mark says."""
    found = None
    for place in top.marks.get(names.UNFINISHED, ()):
        import json

        with suppress(ValueError, TypeError, RecursionError):
            listed = json.loads(read_mark(top, names.UNFINISHED, place) or b"")
            found = {*(found or ()), *map(str, listed)}
    return found


def _unlisted_at_top(tree: "Tree", source_names: Collection[str]) -> set[str]:
    ours = {names.MANIFEST, names.PACKS, *map(names.folder_for, source_names)}
    ours |= set(map(names.substitute_for, source_names))
    for entry in tree.children(()):
        substitute = names.substitute_for(entry.name)
        ours |= {substitute, names.normal(substitute)}
        ours |= {*names.stem_keys(names.stem_for(entry.name)), names.folder_for(entry.name)}
    sets = (stem for stem, spots in tree.top.by_stem.items() if names.parse(spots[0].name))
    return {*sets, *tree.top.subfolder_names} - ours


def _text(strangers: set[str]) -> bytes:
    import json

    return json.dumps(sorted(strangers)).encode() + b"\n"
