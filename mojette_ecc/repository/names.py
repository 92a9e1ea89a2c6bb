"""The names of shard files. Readers go by content; names only help to find and replace shards."""

import os
import re
import unicodedata
from functools import lru_cache
from typing import NamedTuple

import xxhash

from mojette_ecc.gate.drafts import is_temporary as is_temporary
from mojette_ecc.gate.drafts import temporary_prefix
from mojette_ecc.shards.select import State
from mojette_ecc.support.portable import NAME_BYTES, STRICTEST, defused, name_bytes, shortened

SUFFIX = ".mjt"
KEPT = ".kept"
MANIFEST = "mojette-manifest"
PACKS = "mojette-packs"
TREE = ".mojette-tree"
UNFINISHED = ".mojette-unfinished"
BEHIND = ".mojette-behind"
MOUNTS = ".mojette-mounts"
WEAKER = ".mojette-weaker"
MARKS = (TREE, UNFINISHED, BEHIND, MOUNTS, WEAKER)
LITTER = ("thumbs.db", "desktop.ini", "lost+found", "system volume information", "$recycle.bin")
"""Besides hidden files, what systems put in any folder or on any disk."""

_MARKED_STEM_BYTES = NAME_BYTES - len(".00.01234567.old.mjt")
_SERVERS_ESCAPE = re.compile("[\x7f\uef00-\uefff]")
"""These are spelt otherwise on servers, so a copy between one and a disk would change a name."""
_SUBSTITUTE = re.compile(r"(.*)~~[0-9a-f]{16}", re.DOTALL)
_ENDINGS = {
    State.ASIDE: SUFFIX,
    State.PENDING: ".new.mjt",
    State.RETIRED: ".old.mjt",
    State.KEPT: KEPT,
}
_STATES = {ending: state for state, ending in _ENDINGS.items()}
_SHARD = re.compile(
    r"(.*)\.(\d\d)(?:\.mjt|\.([0-9a-f]{8})(\.mjt|\.new\.mjt|\.old\.mjt|\.kept))",
    re.DOTALL | re.ASCII,
)


class ShardName(NamedTuple):
    stem: str
    shard: int
    state: State
    mark: str | None


def parse(name: str) -> ShardName | None:
    match = _SHARD.fullmatch(name)
    return match and ShardName(
        match[1], int(match[2]), _STATES.get(match[4], State.USUAL), match[3]
    )


def state_of(name: str) -> State:
    """A file that a user has named anew is as good as one with the usual name."""
    parsed = parse(name)
    return State.USUAL if parsed is None else parsed.state


def is_usual(name: str, stem: str) -> bool:
    parsed = parse(name)
    return parsed is not None and parsed.stem == stem and parsed.state is State.USUAL


def is_pack(stem: str) -> bool:
    """A tree may itself have a folder called PACKS, whose sets then lie among the packs."""
    return re.fullmatch(r"\d+-[0-9a-f]{16}", stem, re.ASCII) is not None


def normal(name: str) -> str:
    """Sync tools change the Unicode form of names, so names are matched in one form."""
    return name if name.isascii() else unicodedata.normalize("NFC", name)


def stem_for(name: str) -> str:
    """What comes before `.00.mjt`: the name itself, unless it is too long or is the manifest's."""
    return _fit(name, NAME_BYTES - len(".00.mjt"), always=name == MANIFEST)


def folder_for(name: str) -> str:
    """What a tree's folder is called in a place, where it must not clash with a shard."""
    return _fit(name, NAME_BYTES, always=name.endswith(SUFFIX) or name in (TREE, UNFINISHED))


def substitute_for(name: str) -> str:
    """A stem or a folder's name that any disk can hold, and none takes for another."""
    mark = "~~" + xxhash.xxh3_64_hexdigest(name_bytes(name))
    return shortened(_SERVERS_ESCAPE.sub("_", defused(name)), _MARKED_STEM_BYTES - len(mark)) + mark


def is_substitute(spelt: str) -> bool:
    return "~~" in spelt and _SUBSTITUTE.fullmatch(spelt) is not None


def before_substitute(spelt: str) -> str:
    """The name that this stands for, if none of its characters had to go. Otherwise itself."""
    match = _SUBSTITUTE.fullmatch(spelt)
    return match[1] if match and substitute_for(match[1]) == spelt else spelt


def is_portable_stem(stem: str) -> bool:
    return _travels(shard(stem, 0)) and STRICTEST.key(stem) != MANIFEST


def is_portable_folder(name: str) -> bool:
    key = STRICTEST.key(name)
    like_ours = key.endswith((SUFFIX, KEPT)) or key in MARKS or (key == PACKS and name != PACKS)
    return _travels(name) and not like_ours


def _travels(name: str) -> bool:
    return STRICTEST.allows(name) and not _SERVERS_ESCAPE.search(name)


def shard(stem: str, number: int) -> str:
    return f"{stem}.{number:02}{SUFFIX}"


def marked(stem: str, number: int, state: State, set_id: bytes | None = None) -> str:
    """A name other than the usual one. Without a set id, it is one that nothing else has."""
    return f"{_short(stem)}.{number:02}.{(set_id or os.urandom(4))[:4].hex()}{_ENDINGS[state]}"


def stem_key(name: str) -> str | None:
    """The key under which `stem_keys` finds this file, if it is one of ours."""
    if is_temporary(name):
        return name.rpartition("-")[0]
    match = _SHARD.fullmatch(name)
    return match and normal(match[1])


def stem_keys(stem: str) -> set[str]:
    keys = {normal(stem), normal(_short(stem)), temporary_prefix(stem)}
    if stem.startswith("."):
        keys.add(normal(undotted(stem)))
    return keys


def undotted(stem: str) -> str:
    """For marked names where dot files are not listed, as nobody could ask for such a name."""
    return _fit("_" + stem, _MARKED_STEM_BYTES, always=True)


def stems_for(stem: str) -> tuple[str, ...]:
    """The stem of a set's usual names, and those of its other ones."""
    if stem.startswith("."):
        return stem, _short(stem), undotted(stem)
    return stem, _short(stem)


def safe_name(recorded: str) -> str | None:
    """The last part of a recorded name, if that `is_safe`."""
    name = recorded.rpartition("/")[2]
    return None if name in ("", ".", "..") or "\0" in name else name


def _short(stem: str) -> str:
    return _fit(stem, _MARKED_STEM_BYTES)


def _fit(name: str, limit: int, *, always: bool = False) -> str:
    if len(name_bytes(name)) <= limit and not always:
        return name
    mark = "~" + xxhash.xxh3_64_hexdigest(name_bytes(name))
    return shortened(name, limit - len(mark)) + mark


def is_safe(name: str) -> bool:
    """Whether it is one step down. On Windows that holds only once the disk's rules are applied."""
    return "/" not in name and "\0" not in name and name not in ("", ".", "..")


@lru_cache(maxsize=16)
def are_safe(parts: tuple[str, ...]) -> bool:
    return all(map(is_safe, parts))
