"""Work out what a tree held, from its shards alone."""

from contextlib import suppress

from mojette_ecc.errors import RestoreError
from mojette_ecc.repository import names
from mojette_ecc.repository.base import Entry, Parts, entry_for
from mojette_ecc.repository.listing import standing_of, survey
from mojette_ecc.repository.tree import packs
from mojette_ecc.repository.tree.census import mirrored_folders
from mojette_ecc.repository.tree.generations import Generations, time_of
from mojette_ecc.repository.tree.manifest import Manifest, Pack
from mojette_ecc.repository.tree.tree import Tree
from mojette_ecc.repository.versions import fingerprint
from mojette_ecc.shards.select import current, succession_of


def guess_tree(generations: Generations) -> Tree:
    """Take every file of every pack, and every set. Links and empty folders are lost."""
    tree = Tree(generations.top, Manifest({"id": ""}), generations)
    found: dict[Parts, Entry] = {}
    sets = [
        (stem, each)
        for stem, spots in tree.packs.by_stem.items()
        if names.is_pack(stem)
        for each in survey(spots, tree.packs.errors).sets
    ]
    for stem, each in sorted(sets, key=lambda pair: time_of(pair[1])):
        tree.manifest.packs[stem] = Pack(each.set_id.hex(), each.size or 0, 0)
        with suppress(RestoreError):
            found |= {entry.parts: entry for entry in packs.contents(each, stem)}
    for parts, folder in mirrored_folders(tree):
        versions = current(survey([*folder.all_spots(), *folder.others], {}).sets, standing_of)
        for each in sorted(versions, key=lambda each: (each.enough, succession_of(each).rank)):
            digest = fingerprint(each.info())
            if names.is_safe((entry := entry_for(parts, each)).name):
                found[entry.parts] = entry._replace(digest=digest)
    for entry in sorted(found.values(), key=lambda entry: entry.order):
        tree.manifest.append(entry)
    return tree
