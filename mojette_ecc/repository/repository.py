"""From the paths and URLs that a user gives, to the sets or the tree that they hold."""

import os
import stat
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from typing import Any

from mojette_ecc.backends.base import Place, Spot, explained
from mojette_ecc.backends.local import LocalPlace
from mojette_ecc.backends.urls import as_strings, resolve, split_options
from mojette_ecc.errors import AmbiguousSetError, RestoreError, UsageError
from mojette_ecc.gate.rehearsal import Rehearsal
from mojette_ecc.reports.summary import Outcomes
from mojette_ecc.repository import names
from mojette_ecc.repository.base import Repository
from mojette_ecc.repository.listing import lies_in, list_folder
from mojette_ecc.repository.loose import LooseSets
from mojette_ecc.support.printing import printable
from mojette_ecc.support.sidecar_signs import is_sidecar
from mojette_ecc.support.sources import Source, StreamSource, binary


@contextmanager
def look_at(addresses: Any, *, dry_run: bool = False) -> Iterator[LooseSets]:
    """Each address is a shard, a place, a group of places, or an open binary stream."""
    single = isinstance(addresses, str | bytes | os.PathLike) or hasattr(addresses, "read")
    with ExitStack() as stack:
        pointed = _Pointed(stack)
        for address in [addresses] if single else addresses:
            pointed.add(address)
        places, files = list(pointed.places.values()), pointed.files
        if not (places or files or pointed.streams):
            if pointed.sidecars:
                advice = "mojette repair restores its files where they are."
                raise UsageError(f"{pointed.sidecars[0]}. {advice}")
            raise UsageError("no shards or places were given")
        if dry_run:
            places = [Rehearsal(place) for place in places]
            files = [spot._replace(place=Rehearsal(spot.place)) for spot in files]
        given = LooseSets(list_folder(places), files, pointed.streams)
        given.notes += [*given.top.notes(), *pointed.sidecars]
        stack.callback(given.close)
        yield given


class _Pointed:
    """Sorts what the user pointed at into places, shard files and streams."""

    def __init__(self, stack: ExitStack) -> None:
        self._stack = stack
        self.places: dict[str, Place] = {}
        self.files: list[Spot] = []
        self.streams: list[Source] = []
        self.sidecars: list[str] = []
        """A remark on each side-car that was given."""

    def add(self, address: Any) -> None:
        if hasattr(address, "read"):
            self.streams.append(StreamSource(binary(address), "the stream"))
            return
        (text,) = as_strings(address)
        path, query = split_options(text) if "://" in text else (text, "")
        if "://" in text and path.endswith(names.SUFFIX):
            folder, _, name = path.rpartition("/")
            (place,) = resolve(f"{folder}?{query}" if query else folder)
            self._stack.callback(place.close)
            self.files.append(Spot(place, name))
            return
        for place in resolve(text):
            self._stack.callback(place.close)
            if isinstance(place, LocalPlace) and is_sidecar(place.label):
                self.sidecars.append(printable(f"{place.label} is a side-car, and holds no shards"))
            elif isinstance(place, LocalPlace) and _is_file(place):
                self._add_file(place.label)
            else:
                self.places.setdefault(place.key, place)

    def _add_file(self, path: str) -> None:
        with explained("read", path):
            if stat.S_ISREG(os.stat(path).st_mode):
                folder, name = os.path.split(path)
                self.files.append(Spot(LocalPlace(folder or "."), name))
            else:
                pipe = self._stack.enter_context(open(path, "rb"))  # noqa: SIM115
                self.streams.append(StreamSource(pipe, path))


@contextmanager
def repository_in(given: LooseSets, salvaged: Outcomes | None = None) -> Iterator[Repository]:
    """The one repository to restore from. With `salvaged`, a lost manifest is reported there."""
    if not given.top.holds_tree:
        yield given
        return
    from mojette_ecc.repository.tree.generations import Generations
    from mojette_ecc.repository.tree.salvage import guess_tree
    from mojette_ecc.repository.tree.tree import Tree

    generations = Generations(given.top)
    given.remember(generations.sets)
    claims = generations.trees()
    headers = [generations.header(c.manifest) for c in claims if c.manifest and len(claims) > 1]
    # Copies of one folder that were encoded apart are two trees, but either restores it.
    if len({str(header.get("source", header.get("name"))) for header in headers}) > 1:
        listed = "".join(f"  {', '.join(p.label for p in claim.places)}\n" for claim in claims)
        raise AmbiguousSetError(
            f"these places hold {len(claims)} trees:\n{listed}Give the places of one."
        )
    if len(claims) > 1:
        newest = ", ".join(place.label for place in claims[0].places)
        given.notes.append(f"these places hold {len(claims)} trees. The newest is that in {newest}")
    try:
        tree = Tree(given.top, generations.load(), generations)
    except RestoreError:
        if salvaged is None:
            raise
        lost = (
            "the manifest is lost, so links and empty folders are missing. "
            "A file may be missing too, or be an old version, or one that had been deleted."
        )
        salvaged.fail(names.MANIFEST, RestoreError(lost))
        tree = guess_tree(generations)
    with closing(tree):
        yield tree


def repositories_in(given: LooseSets, outcomes: Outcomes) -> Iterator[tuple[Repository, bool]]:
    """All that the user pointed at, each with whether it is the only one. None goes unmentioned."""
    top = given.top
    if not top.holds_tree:
        yield given, True
        return
    from mojette_ecc.repository.tree.generations import Generations
    from mojette_ecc.repository.tree.tree import Tree

    generations, outsiders = Generations(top), []
    used = {spot.place for spot in top.all_spots()}
    files = [f for f in given.files if not any(lies_in(f.place.key, p.key) for p in top.places)]
    given.remember(generations.sets)
    claims = generations.trees()
    if len(claims) < 2:
        with closing(Tree(top, generations.load(), generations)) as tree:
            if not (outsiders := tree.outsiders()):
                yield tree, True
        groups = [[p for p in top.places if p not in outsiders]] if outsiders else []
    else:
        claimed = [place for claim in claims for place in claim.places]
        groups = [[*claim.places, *top.errors] for claim in claims]
        outsiders = [place for place in top.reached if place not in claimed]
    for place in (place for place in outsiders if place not in used):
        outcomes.notes.append(f"{place.label} is no place of a tree given here, and is left out")
    outsiders = [place for place in outsiders if place in used]
    for places in groups:
        generations = Generations(list_folder(places))
        try:
            manifest = generations.load()
        except RestoreError as error:
            outcomes.fail(names.MANIFEST, error)
            continue
        with closing(Tree(generations.top, manifest, generations)) as tree:
            yield tree, len(groups) == 1 and not outsiders
    if outsiders or files or given.streams:
        with closing(LooseSets(list_folder(outsiders), files, given.streams)) as loose:
            yield loose, False


def _is_file(place: LocalPlace) -> bool:
    return os.path.exists(place.label) and not os.path.isdir(place.label)
