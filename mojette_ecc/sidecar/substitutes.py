"""Files whose listed path the data's disk cannot hold, as after a move from Linux to exFAT.

Repair restores such a file under a substitute name. From then on it counts as renamed.
"""

import os
from collections import Counter
from collections.abc import Collection
from functools import cached_property

from mojette_ecc.backends.local import LocalPlace, keeping_time
from mojette_ecc.gate.drafts import name_rules
from mojette_ecc.sidecar.locating import ProtectedPath
from mojette_ecc.support.portable import STRICTEST, NameRules, is_plain, substitute
from mojette_ecc.support.spilling import Ledger


def substitute_paths(present: Collection[str], path: str) -> tuple[str, str]:
    """Where an earlier repair may have put a file, given the folders that are `present`."""
    *folders, name = path.split("/")
    prefix = ""
    for folder in folders:
        prefix += folder if prefix + folder in present else substitute(folder)
        prefix += "/"
    return prefix + substitute(name), prefix + name


def is_taken(full_path: str) -> bool:
    """Whether something has this very name, and not just one that the disk takes for it."""
    folder, name = os.path.split(full_path)
    return os.path.lexists(full_path) and name in os.listdir(folder)


class Homes:
    """Chooses the paths under which missing files are restored."""

    def __init__(self, data: ProtectedPath, listed_folders: Collection[str]) -> None:
        self._data, self._listed_folders = data, listed_folders
        self._claimed: Ledger[str] = Ledger()
        self._folders = {"": ""}

    def path_for(self, path: str) -> str:
        folder, _, name = path.rpartition("/")
        return self._step(self._prefix(folder), name, may_join=False)

    def _prefix(self, folder: str) -> str:
        if folder not in self._folders:
            outer, _, name = folder.rpartition("/")
            # A folder in another case is this one, renamed, unless the side-car lists both.
            may_join = self._listed_keys[STRICTEST.key(folder)] < 2
            self._folders[folder] = self._step(self._prefix(outer), name, may_join=may_join) + "/"
        return self._folders[folder]

    def _step(self, prefix: str, name: str, *, may_join: bool) -> str:
        is_allowed = is_plain(name) or self._rules.allows(name)
        if is_allowed and (may_join or not self._has_twin(prefix + name)):
            return prefix + name
        return prefix + substitute(name)

    def _has_twin(self, path: str) -> bool:
        """Whether the disk takes this for a name that it has, or that this repair will give."""
        if os.path.lexists(full := self._data.at(path)):
            return not is_taken(full)
        first = self._claimed.get(key := STRICTEST.key(path), path)
        self._claimed[key] = first
        return first != path and self._rules.key(first) == self._rules.key(path)

    @cached_property
    def _listed_keys(self) -> Counter[str]:
        return Counter(map(STRICTEST.key, self._listed_folders))

    @cached_property
    def _rules(self) -> NameRules:
        with keeping_time(self._data.path):
            return name_rules(LocalPlace(self._data.path))
