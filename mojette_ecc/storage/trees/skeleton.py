"""A tree's folders in the places."""

from mojette_ecc.storage import names
from mojette_ecc.storage.places import Access, Place
from mojette_ecc.storage.trees.manifest import Entry


def make_folder(top: Place, entry: Entry) -> None:
    """Its listing shows the names in it, so it is no more readable than the folder it mirrors."""
    place = top
    for part in entry.parts:
        place = place.child(names.folder_for(part))
    place.make(Access(0o777 if entry.mode is None else entry.mode).for_strangers() | 0o700)
