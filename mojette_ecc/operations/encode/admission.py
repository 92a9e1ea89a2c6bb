"""Decide whether a tree may be written to these places, which may hold something else."""

import os
from contextlib import suppress

from mojette_ecc.changes.judge import is_untouched, stamp_of
from mojette_ecc.errors import RestoreError, UsageError
from mojette_ecc.gate.drafts import already_exists
from mojette_ecc.repository import names
from mojette_ecc.repository.listing import Folder
from mojette_ecc.repository.marks import tree_id_in
from mojette_ecc.repository.tree.generations import Generations, Header, TreeClaim
from mojette_ecc.repository.tree.manifest import Manifest
from mojette_ecc.repository.tree.salvage import guess_tree
from mojette_ecc.repository.tree.tree import Tree
from mojette_ecc.repository.tree.unfinished import (
    HOW_TO_RETIRE,
    UNFINISHED_RECODE,
    is_being_recoded,
)
from mojette_ecc.support.printing import printable


def earlier_tree(top: Folder, root: str, force: bool) -> Tree:
    """What earlier runs on this folder left. Before the first manifest, a tree with no header."""
    generations = Generations(top)
    if not top.site(names.MANIFEST).named and (names.UNFINISHED in top.marks or not top.holds_tree):
        if not (force or top.holds_tree):
            _refuse_loose_sets(top, root)
        return Tree(top, Manifest({}), generations)
    _choose_manifest(generations, root, force)
    try:
        tree = Tree(top, generations.load(), generations)
    except RestoreError as error:
        if force:
            return guess_tree(generations)
        raise UsageError(f"{error}\nUse --force to write a new manifest.") from None
    was = _source(tree.manifest.header, root)
    if not (force or was == root or _has_moved(tree, str(was), root)):
        tree.close()
        raise UsageError(
            f"these places hold another tree, {printable(str(was))}. "
            "Use --force to replace it, or if it has only moved."
        )
    return tree


def tree_id_of(old: Tree) -> str:
    """The id that the tree has had so far, or a new one.

    The places' marks have it where the manifest does not: after a run of release 1.0, or if a
    first run was killed, whose manifest may be on a disk that is away.
    """
    if "id" in old.manifest.header:
        return str(old.manifest.header["id"] or os.urandom(16).hex())
    holders = old.generations.holders
    places = (place for place in old.top.places if not holders or place.key in holders)
    marked = (tree_id_in(old.top, place) for place in places)
    return next(filter(None, marked), os.urandom(16).hex())


def _choose_manifest(generations: Generations, root: str, force: bool) -> None:
    """If the places hold several trees, only `force` goes on, and with this folder's if it can."""
    unfinished = generations.top.marks.get(names.UNFINISHED, {})
    claims = [c for c in generations.trees() if c.manifest or set(c.places) - set(unfinished)]
    if len(claims) < 2:
        return

    def source(claim: TreeClaim) -> object:
        header = generations.header(claim.manifest) if claim.manifest else {}
        return _source(header, root) if header else None

    claims.sort(key=lambda c: (c.manifest is None, source(c) != root, -len(c.places)))
    if force:
        generations.current = claims[0].manifest
        return
    problem = f"{', '.join(place.label for place in claims[1].places)} holds another tree"
    if other := source(claims[1]):
        problem += f", {other}"
    raise UsageError(printable(f"{problem}. Use --force to take it over."))


def is_takeover(old: Tree, root: str) -> bool:
    return _source(old.manifest.header, root) != root


def refuse_weakening(old: Tree, header: Header, root: str) -> None:
    """A forgotten flag or an unmounted disk must not quietly undo the protection."""
    was = old.manifest.header
    is_short = isinstance(was.get("places"), int) and was["places"] > header["places"]
    if is_short and is_being_recoded(old):
        problem = UNFINISHED_RECODE
    elif not has_code_of(old, header):
        flags = f"-k {was.get('needed')} -m {was.get('spare')}"
        if was.get("systematic"):
            flags += " --systematic"
        problem = f"this tree is encoded with {flags}. Give those flags to keep that code"
        problem += ", or change it with mojette recode"
    elif is_short:
        problem = f"this tree is spread over {was['places']} places, not {header['places']}. "
        problem += HOW_TO_RETIRE
    elif not listing(root) and any(entry.name for entry in old.entries()):
        problem = f"{root} is empty, and the tree in the places is not"
    else:
        return
    raise UsageError(printable(f"{problem}. Use --force if the change is meant."))


def has_code_of(old: Tree, header: Header) -> bool:
    return all(
        old.manifest.header.get(key) == header[key] for key in ("needed", "spare", "systematic")
    )


def listing(path: str) -> list[str]:
    try:
        return os.listdir(path)
    except OSError:
        return []


def _has_moved(tree: Tree, was: str, root: str) -> bool:
    """Nothing is left where the source was, and most of its files are here, by size and time."""
    if listing(was):
        return False
    files = found = 0
    for entry in tree.entries():
        if entry.kind == "file" and entry.is_safe:
            files += 1
            with suppress(OSError):
                if is_untouched(entry, stamp_of(os.lstat(os.path.join(root, *entry.parts)))):
                    found += 1
    return 2 * found > files


def _source(header: Header, root: str) -> object:
    return header.get("source", os.path.join(os.path.dirname(root), str(header.get("name"))))


def _refuse_loose_sets(top: Folder, root: str) -> None:
    """Before the first run. Once the places are marked, a run takes such a set for its own."""
    pending = [(top, root)]
    while pending:
        folder, path = pending.pop()
        inner = folder.subfolder_names
        if not (folder.by_stem or inner):
            continue
        for name in listing(path):
            if taken := folder.site(names.stem_for(name)).named:
                raise already_exists(taken[0].label)
            below = os.path.join(path, name)
            if names.folder_for(name) in inner and not os.path.islink(below):
                pending.append((folder.child(names.folder_for(name)), below))
