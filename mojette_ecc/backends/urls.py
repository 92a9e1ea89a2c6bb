"""From what a user types to places: a folder, a URL, or @FILE for a group named in TOML."""

import os
import re
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, TypeAlias

from mojette_ecc.backends.base import Place
from mojette_ecc.backends.local import LocalPlace
from mojette_ecc.errors import UsageError
from mojette_ecc.support.extras import require
from mojette_ecc.support.portable import name_text
from mojette_ecc.support.printing import printable

if TYPE_CHECKING:
    from mojette_ecc.backends.remote.link import Url

Address: TypeAlias = str | os.PathLike[str]
Addresses: TypeAlias = Address | Iterable[Address]

_URL = re.compile(r"([A-Za-z][A-Za-z0-9+.-]+)://")
# These patterns are compiled on first use, since a command with only folders needs none.
_PASSWORD = r"(://[^/:@\s]*):(?!\d*[/?])\S*@"
_SECRET_OPTION = r"(?i)([?&][a-z_-]*(?:secret|token|pass|key(?!_file))[a-z_-]*=)[^&\s]*"
_S3_OPTIONS = ("endpoint", "profile", "region", "timeout")
_SFTP_OPTIONS = ("key_file", "known_hosts", "timeout")
_OPTIONS = {"s3": _S3_OPTIONS, "s3a": _S3_OPTIONS, "sftp": _SFTP_OPTIONS, "ssh": _SFTP_OPTIONS}
_START_OF_OPTIONS = rf"\?(?=&*(?:$|[\w.-]+=|(?:{'|'.join((*_S3_OPTIONS, *_SFTP_OPTIONS))})(?:&|$)))"
_SERVER = r"(?P<host>\[[^\]]+\]|[^\s:?#\[\]]+)(?::(?P<port>[0-9]{0,9}))?"
_WEBDAV = ("webdav", "webdavs", "dav", "davs")
_SERVED = ("sftp", "ssh", "ftp", "ftps", "http", "https", *_WEBDAV)


def redact(text: str) -> str:
    """The text without the password of any URL in it."""
    if "://" not in text and "=" not in text:
        return text
    return re.sub(_SECRET_OPTION, r"\1***", re.sub(_PASSWORD, r"\1@", text))


def split_options(url: str) -> tuple[str, str]:
    """A URL, and what follows its "?". A "?" that no NAME= follows is part of a name."""
    text, *query = re.split(_START_OF_OPTIONS, url, maxsplit=1)
    return text, "".join(query)


def as_strings(addresses: Addresses) -> list[str]:
    listed = [addresses] if isinstance(addresses, str | bytes | os.PathLike) else addresses
    try:
        return [_as_string(address) for address in listed]
    except TypeError:
        raise UsageError("a place must be a path or a URL") from None


def _as_string(address: Address | bytes) -> str:
    path = os.fspath(address)
    return name_text(path) if isinstance(path, bytes) else path


def resolve(address: str) -> list[Place]:
    if address.startswith("@") and not os.path.lexists(address):
        return _group(address[1:])
    return [_place(address, {})]


@contextmanager
def closing_places(places: list[Place]) -> Iterator[list[Place]]:
    try:
        yield places
    finally:
        for place in places:
            place.close()


def _place(address: str, options: Mapping[str, str]) -> Place:
    if not address or "\0" in address:
        raise UsageError(f"{address!r} is not a path or a URL")
    if (match := _URL.match(address)) is None:
        _check_options(address, options, ())
        try:
            return LocalPlace(address)
        except UnicodeEncodeError:
            raise UsageError(f"{address}: this path needs a UTF-8 locale") from None

    from urllib.parse import parse_qsl, unquote

    scheme, (text, query) = match[1].lower(), split_options(address)
    label = redact(text)
    options = {**dict(parse_qsl(query, keep_blank_values=True)), **options}
    _check_options(label, options, _OPTIONS.get(scheme, ("timeout",)))
    # Not urlsplit, which would end the path at "#" and drop tabs from it.
    authority, slash, path = text[match.end() :].partition("/")
    if scheme == "file":
        # In file:///C:/shards, the first slash is no part of the path.
        start = "" if os.path.splitdrive(path)[0] else slash
        return LocalPlace(unquote(start + path, errors="surrogateescape"))

    from mojette_ecc.backends.remote.link import Url, configured

    login, _, server = authority.rpartition("@")
    user, colon, password = login.partition(":")
    found = re.fullmatch(_SERVER, server)
    # fsspec's own WebDAV back end takes its server from its configuration, not from the URL.
    native = scheme in _SERVED and not (scheme in _WEBDAV and "base_url" in configured(scheme))
    port = int(found["port"]) if found and found["port"] else None
    if native and not (found and 0 < (1 if port is None else port) < 65536):
        raise UsageError(f"{printable(label)} is not a valid URL")
    url = Url(
        scheme,
        found["host"].strip("[]") if found else server,
        port,
        slash + path,
        unquote(user) or None,
        unquote(password) if colon else None,
        scheme + text[len(scheme) :],
        options,
    )
    return _remote(url, label, native)


def _remote(url: "Url", label: str, native: bool) -> Place:
    """Each back end is imported only when it is needed, with the packages that it takes."""
    if url.scheme in ("s3", "s3a"):
        if url.password or not url.host:
            raise UsageError(
                f"{printable(label)}: write s3://BUCKET/PREFIX, and keep credentials in a profile"
            )
        require("botocore", "s3", "An s3:// place")
        from mojette_ecc.backends.remote.s3 import S3Link, S3Place

        return S3Place(S3Link(url), label)
    if url.scheme in ("sftp", "ssh"):
        with warnings.catch_warnings():
            # Importing it warns of ciphers that it still offers, which is no news for our user.
            warnings.simplefilter("ignore")
            require("asyncssh", "sftp", "An sftp:// place")
        from mojette_ecc.backends.remote.sftp import SftpLink, SftpPlace

        return SftpPlace(SftpLink(url), label)
    if url.scheme in ("ftp", "ftps"):
        from mojette_ecc.backends.remote.ftp import FtpLink, FtpPlace

        return FtpPlace(FtpLink(url), label)
    if native:
        require("urllib3", "remote", f"A {url.scheme}:// place")
        from mojette_ecc.backends.remote.webdav import HttpLink, HttpPlace, WebdavPlace

        return (WebdavPlace if url.scheme in _WEBDAV else HttpPlace)(HttpLink(url), label)
    require("fsspec", "remote", f"A {url.scheme}:// place")
    from mojette_ecc.backends.remote.objects import FsspecLink, FsspecPlace

    return FsspecPlace(FsspecLink(url), label)


def _check_options(label: str, options: Mapping[str, str], allowed: tuple[str, ...]) -> None:
    for name in options.keys() - allowed:
        takes = ", ".join(allowed) or "none"
        raise UsageError(f"{printable(label)}: unknown key {name!r}. This place takes: {takes}.")
    timeout = options.get("timeout", "1")
    if not re.fullmatch(r"\d{1,6}(\.\d*)?", timeout) or float(timeout) == 0:
        raise UsageError(
            f"{printable(label)}: timeout must be a number of seconds, not {timeout!r}"
        )


def _group(path: str) -> list[Place]:
    from mojette_ecc.support.toml_file import read_toml

    tables = read_toml(path)
    for key in tables.keys() - {"places"}:
        raise UsageError(f"{path}: unknown key {key!r}. The only key at the top is 'places'.")
    entries = tables.get("places")
    if not isinstance(entries, list) or not entries:
        raise UsageError(f'{path}: expected a list such as places = ["/mnt/a", "s3://bucket"]')
    try:
        return [_member(entry, os.path.dirname(path)) for entry in entries]
    except UsageError as error:
        raise UsageError(f"{path}: {error}") from None


def _member(entry: Any, folder: str) -> Place:
    """Paths in a group file start from the file's own folder."""
    table = dict(entry) if isinstance(entry, dict) else {"url": entry}
    address = table.pop("url", None)
    if not isinstance(address, str):
        _check_options(
            "a place", dict.fromkeys(table, "1"), ("url", *_S3_OPTIONS, *_SFTP_OPTIONS[:2])
        )
        raise UsageError("each place is a string, or a table whose 'url' is one")
    options = {name: str(value).strip() for name, value in table.items()}
    for name in options.keys() & {"key_file", "known_hosts"}:
        options[name] = os.path.join(folder, os.path.expanduser(options[name]))
    if (address := address.strip()) and not _URL.match(address):
        if re.search(r"[\x00-\x1f]", address):
            raise UsageError(f"{address!r}: put a path with backslashes in single quotes")
        address = os.path.join(folder, os.path.expanduser(address))
    return _place(address, options)
