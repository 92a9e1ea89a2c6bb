"""Before anything is written: is each place there, on its own disk, and not one of the others?"""

import os
from collections.abc import Sequence
from contextlib import ExitStack, closing, suppress
from functools import partial

from mojette_ecc.backends import local
from mojette_ecc.backends.base import Access, Place, Spot, explained, look_up, together
from mojette_ecc.backends.local import LocalPlace
from mojette_ecc.backends.urls import Addresses, as_strings, resolve
from mojette_ecc.codec.geometry import Code
from mojette_ecc.errors import StorageError, UsageError
from mojette_ecc.gate import rules
from mojette_ecc.gate.drafts import sweep, temporary
from mojette_ecc.gate.rehearsal import Rehearsal, real_of
from mojette_ecc.gate.rules import Ours
from mojette_ecc.repository import names
from mojette_ecc.repository.listing import Folder, lies_in, list_folder
from mojette_ecc.repository.marks import read_mark, rewrite_mark
from mojette_ecc.support.printing import printable

_PROBE = "/probe"


def output_places(addresses: Addresses, code: Code) -> list[Place]:
    places = [place for address in as_strings(addresses) for place in resolve(address)]
    if not 1 <= len(places) <= code.shards:
        raise UsageError(f"{code.shards} shards need 1 to {code.shards} places, not {len(places)}")
    for turn, place in enumerate(places):
        place.require_writable()
        for other in places[:turn]:
            if place.key == other.key:
                raise UsageError(f"the place {printable(place.label)} is given twice")
            for inner, outer in ((place, other), (other, place)):
                if lies_in(inner.key, outer.key):
                    problem = f"the place {inner.label} lies inside {outer.label}"
                    raise UsageError(printable(f"{problem}, so they would be lost together"))
        if isinstance(place, LocalPlace) and os.path.isfile(place.path):
            problem = f"{place.label} is a file, not a folder."
            if place.label.endswith(".toml"):
                problem += f" For a group of places, write @{place.label}"
            raise UsageError(printable(problem))
    return places


def prepare(places: Sequence[Place], *, dry_run: bool = False) -> Folder:
    """Create the places if need be, and list them. All must be within reach."""
    top = list_folder(places)
    if bare := bare_mount_points(top):
        raise next(iter(bare.values()))
    if dry_run:
        top = list_folder([Rehearsal(place, made=True) for place in places])
        top.require_all()
        return top

    def make(place: Place) -> None:
        with explained("write to", place.label):
            place.make(parents=True)

    if absent := list(top.errors):
        together([partial(make, place) for place in absent], absent)
    if absent or len(places) > 1:
        top, aliases = probe(places)
        if aliases:
            alias, place = next(iter(aliases.items()))
            raise UsageError(
                printable(f"{alias.label} and {place.label} are one place, given twice")
            )
    top.require_all()
    return top


def probe(places: Sequence[Place]) -> tuple[Folder, dict[Place, Place]]:
    """List the places, and find those that are an earlier one under another name.

    No URL proves two places different. A file that is put in one and shows in the other proves
    them the same.
    """
    probes = {place: temporary(_PROBE) for place in places if len(places) > 1}
    with ExitStack() as stack:

        def put(place: Place) -> None:
            # A place that cannot be written will say so when it matters.
            with suppress(OSError, UsageError):
                place.require_writable()
                file = stack.enter_context(closing(place.create(probes[place], Access(0o600))))
                if place.remote:
                    file.finish()

        def take(place: Place) -> None:
            with suppress(OSError, UsageError):
                place.require_writable()
                rules.remove([Spot(place, probes[place])], Ours(), None)

        try:
            together([partial(put, place) for place in probes], places)
            top = list_folder(places)
            pairs = ((place, name) for place in places for name in probes.values())
            hidden = look_up([Spot(*pair) for pair in pairs if top.may_omit(*pair)])
        finally:
            with suppress(OSError):
                stack.close()
            together([partial(take, place) for place in probes], places)
    seen = top.by_stem.pop(names.stem_key(temporary(_PROBE)) or "", [])
    owners = {name: place for place, name in probes.items()}
    sweep((spot for spot in seen if spot.name not in owners), None)
    aliases = {}
    for spot in (*seen, *(spot for spot in hidden if spot.size is not None)):
        pair = {spot.place, owners.get(spot.name, spot.place)}
        if len(pair) == 2:
            first, second = sorted(pair, key=places.index)
            aliases[second] = first
    return top, aliases


def beside_other_files(place: Place) -> str:
    return printable(f"{place.label} holds other files, and gets shards of this tree beside them")


def bare_mount_points(top: Folder) -> dict[Place, StorageError]:
    """The places that were on a disk of their own, which is not mounted now."""
    marked = top.marks.get(names.MOUNTS, {})
    unmarked = {place: real_of(place) for place in top.places if place not in marked}
    folders = {place: real for place, real in unmarked.items() if isinstance(real, LocalPlace)}
    recorded = _recorded_mounts(top) if folders else {}
    found: dict[Place, StorageError] = {}
    for place, real in folders.items():
        now = local.mount_of(real.path)
        for was in (recorded[key] for key in _spellings(real) if key in recorded):
            if was != now and lies_in(was, now):
                found[place] = StorageError(
                    printable(
                        f"{place.label} was on a disk mounted at {was}, and nothing is mounted "
                        "there now. Mount it. If the place is meant to be a plain folder, put an "
                        f"empty file called {names.MOUNTS} in it."
                    )
                )
    return found


def record_mounts(top: Folder) -> None:
    """Tell every place which of the others are disks, as a disk that is away can tell nothing."""
    folders = [place for place in top.places if isinstance(place, LocalPlace)]
    mounts = {place: local.mount_of(place.path) for place in folders}
    own = {p: at for p, at in mounts.items() if at != os.path.dirname(at)}
    if len(own) == len(top.places) and len(set(own.values())) == 1:
        own = {}
    folders = [place for place in folders if place not in top.errors]
    if not own and names.MOUNTS not in top.marks:
        return
    import json

    recorded = _recorded_mounts(top)
    for place in folders:
        for key in _spellings(place):
            recorded.pop(key, None)
            if place in own:
                recorded[key] = own[place]
    content = json.dumps(recorded, sort_keys=True).encode() + b"\n"
    stale = [place for place in top.reached if read_mark(top, names.MOUNTS, place) != content]
    rewrite_mark(top, names.MOUNTS, stale, content)


def _recorded_mounts(top: Folder) -> dict[str, str]:
    recorded: dict[str, str] = {}
    for place in top.marks.get(names.MOUNTS, ()):
        import json

        with suppress(ValueError, AttributeError, RecursionError):
            pairs = json.loads(read_mark(top, names.MOUNTS, place) or b"").items()
            recorded |= {path: mount for path, mount in pairs if isinstance(mount, str)}
    return recorded


def _spellings(place: LocalPlace) -> set[str]:
    return {place.path, os.path.abspath(place.label)}
