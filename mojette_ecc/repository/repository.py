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
from mojette_ecc.reports.summary import Outcomes
from mojette_ecc.repository import names
from mojette_ecc.repository.base import Repository
from mojette_ecc.repository.listing import lies_in, list_folder
from mojette_ecc.repository.loose import LooseSets
from mojette_ecc.support.printing import printable
from mojette_ecc.support.sidecar_signs import is_sidecar
from mojette_ecc.support.sources import Source, StreamSource, binary


@contextmanager
def look_at(addresses: Any) -> Iterator[LooseSets]:
    """Each address is a shard, a place, a group of places, or an open binary stream."""
    single = isinstance(addresses, str | bytes | os.PathLike) or hasattr(addresses, "read")
    places: dict[str, Place] = {}
    files: list[Spot] = []
    streams: list[Source] = []
    sidecars: list[str] = []
    with ExitStack() as stack:
        for address in [addresses] if single else addresses:
            if hasattr(address, "read"):
                streams.append(StreamSource(binary(address), "the stream"))
                continue
            (text,) = as_strings(address)
            path, query = split_options(text) if "://" in text else (text, "")
            if "://" in text and path.endswith(names.SUFFIX):
                folder, _, name = path.rpartition("/")
                (place,) = resolve(folder + "?" * bool(query) + query)
                files.append(Spot(place, name))
                stack.callback(place.close)
                continue
            for place in resolve(text):
                stack.callback(place.close)
                if isinstance(place, LocalPlace) and is_sidecar(place.label):
                    sidecars.append(printable(f"{place.label} is a side-car, and holds no shards"))
                elif isinstance(place, LocalPlace) and _is_file(place):
                    _add_file(place.label, files, streams, stack)
                else:
                    places.setdefault(place.key, place)
        if not (places or files or streams):
            advice = "mojette repair restores its files where they are."
            raise UsageError(
                f"{sidecars[0]}. {advice}" if sidecars else "no shards or places were given"
            )
        given = LooseSets(list_folder(list(places.values())), files, streams)
        given.notes += [*given.top.notes(), *sidecars]
        stack.callback(given.close)
        yield given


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


def _add_file(path: str, files: list[Spot], streams: list[Source], stack: ExitStack) -> None:
    with explained("read", path):
        if stat.S_ISREG(os.stat(path).st_mode):
            folder, name = os.path.split(path)
            files.append(Spot(LocalPlace(folder or "."), name))
        else:
            streams.append(StreamSource(stack.enter_context(open(path, "rb")), path))  # noqa: SIM115
