"""Which names a disk can hold, and what stands in for one that it cannot. Nothing here does I/O."""

import re
import sys
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import count

import xxhash

NAME_BYTES = 255
_LONGEST_EXTENSION = 16
_ENCODING = sys.getfilesystemencoding()
"""UTF-8 on Windows. There, `os.fsencode` and `os.fsdecode` fail on bytes that are not UTF-8."""

_FORBIDDEN = re.compile(r'[<>:"\\|?*\x00-\x1f]|[. ]\Z')
_NOT_UNICODE = re.compile("[\ud800-\udfff]")
# Windows takes these for devices, whatever follows the first dot.
_DEVICE = re.compile(r"(?i)(?:con|prn|aux|nul|conin\$|conout\$|(?:com|lpt)[0-9¹²³])(?= *(?:\.|\Z))")


@dataclass(frozen=True)
class NameRules:
    """What a disk does to names. By default it keeps every name as it is."""

    folds_case: bool = False
    folds_unicode: bool = False
    """Whether an accented letter and the same letter with a separate accent are one."""
    like_windows: bool = False
    """Whether it forbids `:`, `?` and the like, a final dot or space, and names such as CON."""
    only_unicode: bool = False
    """Whether it refuses bytes that are not UTF-8."""

    @property
    def folds(self) -> bool:
        return self.folds_case or self.folds_unicode

    def key(self, name: str) -> str:
        """Equal for two names that the disk may take for one."""
        if name.isascii():
            return name.lower() if self.folds_case else name
        if self.folds_unicode:
            name = unicodedata.normalize("NFD", name)
        if self.folds_case:
            # Windows compares in upper case and others fold, which differs for the dotless i.
            name = name.upper().casefold()
        return name

    def allows(self, name: str) -> bool:
        if self.like_windows and (_FORBIDDEN.search(name) or _DEVICE.match(name)):
            return False
        if name.isascii():
            return len(name) <= NAME_BYTES
        if self.only_unicode and _NOT_UNICODE.search(name):
            return False
        if self.like_windows:
            return len(name.encode("utf-16-le", "surrogatepass")) <= 2 * NAME_BYTES
        return len(name_bytes(name)) <= NAME_BYTES


WINDOWS = NameRules(folds_case=True, like_windows=True, only_unicode=True)
STRICTEST = NameRules(folds_case=True, folds_unicode=True, like_windows=True, only_unicode=True)
"""What suits these rules suits any disk."""


def is_plain(name: str) -> bool:
    """Whether every disk allows it, so that none need be asked."""
    return STRICTEST.allows(name) and NameRules().allows(name)


def substitutes(names: Iterable[str], rules: NameRules) -> dict[str, str]:
    """A new name for each in one folder that the disk forbids, or takes for an earlier one.

    No substitute is, to the disk, the same as any other name in the folder.
    """
    holders: dict[str, str] = {}
    needy = []
    for name in names:
        if not rules.allows(name) or holders.setdefault(rules.key(name), name) != name:
            needy.append(name)
    found = {}
    for name in dict.fromkeys(needy):
        tries = (substitute(name, attempt) for attempt in count())
        found[name] = next(each for each in tries if rules.key(each) not in holders)
        holders[rules.key(found[name])] = name
    return found


def substitute(name: str, attempt: int = 0) -> str:
    """Return `q_~1f0c2b7a.txt` for `q?.txt`. It suits any disk, and keeps the extension."""
    mark = "~" + xxhash.xxh3_64_hexdigest(name_bytes(name), seed=attempt)[:8]
    harmless = defused(name)
    stem, dot, extension = harmless.rpartition(".")
    if not stem or len(extension) > _LONGEST_EXTENSION:
        stem, dot, extension = harmless, "", ""
    ending = mark + dot + extension
    return shortened(stem, NAME_BYTES - len(name_bytes(ending))) + ending


def restored_as(path: str, new_name: str) -> str:
    return f"{path} is restored as {new_name}, since this disk cannot hold it under its own name"


def not_set(attribute: str) -> str:
    return f"{attribute} were not restored, as they could not be set here"


def defused(name: str) -> str:
    """With `_` for each character that some disk forbids, and after the name of a device."""
    name = _NOT_UNICODE.sub("_", _FORBIDDEN.sub("_", name))
    if device := _DEVICE.match(name):
        return f"{device[0]}_{name[device.end() :]}"
    return name


def shortened(name: str, limit: int) -> str:
    """Drop characters from the end until the name takes at most `limit` bytes."""
    name = name[:limit]
    while len(name_bytes(name)) > limit:
        name = name[:-1]
    return name


def name_bytes(name: str) -> bytes:
    """The bytes that are recorded for a name. Raises UnicodeEncodeError if it has none."""
    return name.encode(_ENCODING, "surrogateescape")


def name_text(recorded: bytes) -> str:
    return recorded.decode(_ENCODING, "surrogateescape")
