"""A place in an S3 bucket."""

import base64
import errno
import hashlib
import os
import re
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, wait
from contextlib import closing, suppress
from functools import partial
from itertools import count
from typing import Any, NamedTuple
from urllib.parse import urlsplit

from botocore import exceptions

from mojette_ecc.backends.base import Access, Contents, CutShort
from mojette_ecc.backends.remote import web
from mojette_ecc.backends.remote.link import (
    BusyError,
    Link,
    RefusedError,
    ServerError,
    Url,
    configured,
    spawn,
)
from mojette_ecc.backends.remote.place import FileHold, RemotePlace, escape, unescape
from mojette_ecc.backends.remote.prefetch import SMALL_BYTES
from mojette_ecc.backends.remote.s3_client import S3Client
from mojette_ecc.backends.remote.upload import Piece
from mojette_ecc.support.sources import Bytes

try:
    from zlib_ng.zlib_ng import crc32
except ImportError:
    from zlib import crc32

# S3 takes 10,000 parts of 5 MiB to 5 GiB, and R2 wants all but the last to be of one size.
PART_BYTES = 5 << 20
EQUAL_PARTS = 8000
LARGEST_PART_BYTES = 5 << 30
_PARTS_PER_DOUBLING = 100
_PARTS_IN_FLIGHT = 2
_BUCKET = re.compile(r"://(arn:[^/]*:(?:outpost/[^/]+/)?accesspoint/[^/]+|[^/]*)")
_PASSING = ("RequestTimeout", "BadDigest", "IncompleteBody", "XAmzContentSHA256Mismatch")
_BUSY = ("SlowDown", "OperationAborted", "Throttling", "RequestLimitExceeded")
_ARCHIVE_CLASSES = ("GLACIER", "DEEP_ARCHIVE")
# What a run reads back, its own or the last one's: marks, drafts, manifests and pending shards.
_READ_BACK = re.compile(r"\.mojette-.*|mojette-manifest\..*|.*\.new\.mjt", re.DOTALL)


class _Upload(NamedTuple):
    """An upload in parts that has begun."""

    named: dict[str, Any]
    """The arguments that name it in a request."""
    mark: str
    """In the metadata of the object, so that it can be told from another of its name."""
    crc: bool


class _Sent(NamedTuple):
    """A part of an upload."""

    receipt: dict[str, str]
    size: int


_Sender = Callable[..., _Sent]


class S3Link(Link):
    offers_crc = True
    """Whether to ask for parts to be checked by CRC32, which takes a fraction of MD5's time."""

    def __init__(self, url: Url) -> None:
        super().__init__(url)
        # As it was typed: S3 has no %XX, and no "." or "..".
        _, self.bucket, path = _BUCKET.split(url.text, maxsplit=1)
        self.prefix = path[1:].rstrip("/")

    def settings(self) -> dict[str, Any]:
        """The URL's options, over whatever s3fs is configured with."""
        settings, options = configured("s3") | configured("s3a"), self.url.options
        given = {
            "aws_access_key_id": settings.get("key"),
            "aws_secret_access_key": settings.get("secret"),
            "aws_session_token": settings.get("token"),
            "endpoint_url": options.get("endpoint", settings.get("endpoint_url")),
            "region_name": options.get("region"),
        }
        arguments = {name: value for name, value in given.items() if value}
        settings["client_kwargs"] = settings.get("client_kwargs", {}) | arguments
        settings["profile"] = options.get("profile", settings.get("profile"))
        return settings

    def key(self) -> str:
        settings, env = self.settings(), os.environ
        profile = settings["profile"] or env.get("AWS_PROFILE") or "default"
        endpoint = settings["client_kwargs"].get("endpoint_url")
        endpoint = endpoint or env.get("AWS_ENDPOINT_URL_S3") or env.get("AWS_ENDPOINT_URL") or ""
        with suppress(ValueError):
            parts = urlsplit(endpoint)
            usual = ":443" if parts.scheme == "https" else ":80"
            endpoint = parts.netloc.lower().removesuffix(usual) + parts.path.rstrip("/")
        return f"s3://{profile}@{endpoint}/{self.bucket}/{self.prefix}".rstrip("/")

    def connect(self) -> S3Client:
        return S3Client(self.bucket, self.settings(), self.pulse)

    def disconnect(self, client: S3Client) -> None:
        client.web.clear()

    recover = disconnect

    def ping(self, client: S3Client) -> object:
        return client("list_objects_v2", Prefix=self.prefix and self.prefix + "/", MaxKeys=1)

    def translate(self, error: Exception) -> Exception:
        if isinstance(error, exceptions.ClientError):
            code, status = _code(error), _status(error)
            said = error.response.get("Error", {}).get("Message") or code
            message = f"{said} (HTTP {status})"
            if status == 404:
                return RefusedError(errno.ENOENT, "No such file, folder or bucket")
            if code in _BUSY:
                return BusyError(message)
            return ServerError(message) if code in _PASSING else web.status_error(status, message)
        if isinstance(error, exceptions.ReadTimeoutError):
            return TimeoutError()
        broken = exceptions.HTTPClientError, exceptions.ConnectionError
        if isinstance(error, exceptions.IncompleteReadError | exceptions.ResponseStreamingError):
            return ConnectionError("the connection broke in the middle of a reply")
        if isinstance(error, exceptions.BotoCoreError) and not isinstance(error, broken):
            return RefusedError(errno.EACCES, str(error))
        return web.translate(error)


class S3Place(RemotePlace):
    link: S3Link
    atomic = True

    def make(self, mode: int = 0o777, *, parents: bool = False) -> None:
        if not self.parts:
            super().make(mode, parents=parents)

    def rename(self, old: str, new: str, *, replace: bool = True) -> None:
        self._require_own_name(old, new)
        size = self.size(old)
        if size <= LARGEST_PART_BYTES:
            with self.link.pulse.working(size):
                super().rename(old, new, replace=replace)
        else:
            self._in_parts(self._begin(new, crc=False), self._copies(old, size))
            if (copied := self.size(new)) != size:
                raise OSError(errno.EIO, f"the copy has {copied} of {size} bytes")
        self.remove(old)

    def _make(self, client: S3Client, mode: int, parents: bool) -> None:
        """Only the prefix is asked for, as a policy may allow nothing else."""
        try:
            self.link.ping(client)
        except exceptions.ClientError as error:
            if _code(error) not in ("NoSuchBucket", "404"):
                raise
            region = client.s3.meta.region_name
            where = {"CreateBucketConfiguration": {"LocationConstraint": region}}
            try:
                # The first region is the one that must not be named.
                client("create_bucket", **{} if region in ("us-east-1", "aws-global") else where)
            except exceptions.ClientError as refusal:
                if _code(refusal) not in ("BucketAlreadyOwnedByYou", "BucketAlreadyExists"):
                    raise

    def _list(self, client: S3Client) -> Contents:
        contents, prefix = Contents({}, set()), self._key("")
        more: dict[str, str] = {}
        while True:
            page = client("list_objects_v2", Prefix=prefix, Delimiter="/", **more)
            for entry in page.get("Contents", ()):
                if (name := entry["Key"][len(prefix) :]) and "/" not in name:
                    contents.files[unescape(name)] = entry["Size"]
            for entry in page.get("CommonPrefixes", ()):
                if name := entry["Prefix"][len(prefix) :].rstrip("/"):
                    contents.folders.add(unescape(name))
            if not page["IsTruncated"]:
                return contents
            token = page.get("NextContinuationToken")
            if not token or token == more.get("ContinuationToken"):
                return CutShort(*contents)
            more = {"ContinuationToken": token}

    def _size(self, client: S3Client, name: str) -> int:
        return self._size_and_etag(client, name)[0]

    def _size_and_etag(self, client: S3Client, name: str) -> tuple[int, str]:
        key = self._key(name)
        try:
            head = client("head_object", Key=key)
            return int(head["ContentLength"]), head.get("ETag", "")
        except exceptions.ClientError as error:
            if _code(error) not in ("403", "AccessDenied"):
                raise
        # To a user who may list only a prefix, S3 does not say that a key is absent.
        for entry in client("list_objects_v2", Prefix=key, MaxKeys=1).get("Contents", ()):
            if entry["Key"] == key:
                return int(entry["Size"]), entry.get("ETag", "")
        raise RefusedError(errno.ENOENT, "No such file, folder or bucket")

    def _fetch(self, client: S3Client, reading: FileHold, offset: int, size: int) -> Bytes:
        wanted = f"bytes={offset}-{offset + size - 1}"
        try:
            reply = client("get_object", Key=self._key(reading.name), Range=wanted)
        except exceptions.ClientError as error:
            if _code(error) == "InvalidRange":
                return b""
            raise
        length = reply.get("ContentLength", 0)
        sent = reply.get("ContentRange", f"bytes 0-{length - 1}/{length}")
        return web.read_range(reply["Body"], sent, offset, size)

    def _piece_bytes(self, number: int, expected: int) -> int:
        """Parts grow only for a stream of unknown length, once it nears the limit."""
        size = max(PART_BYTES, -(-expected // EQUAL_PARTS))
        if number >= EQUAL_PARTS:
            size <<= 1 + (number - EQUAL_PARTS) // _PARTS_PER_DOUBLING
        return min(size, LARGEST_PART_BYTES)

    def _put(self, client: S3Client, name: str, access: Access, piece: Piece) -> None:
        options = _md5(piece) | _storage(client, name)
        client("put_object", Key=self._key(name), Body=piece, **options)

    def _stream(self, name: str, access: Access, pieces: Iterator[Piece]) -> None:
        upload = self._begin(name, crc=self.link.offers_crc)

        def send(piece: Piece, **part: Any) -> _Sent:
            with closing(piece):
                check = _crc32(piece) if upload.crc else _md5(piece)
                part |= {"Body": piece, "ChecksumAlgorithm": None, **check}
                reply = self.link.call(lambda client: client("upload_part", **part))
            return _Sent({"ETag": reply["ETag"], **(check if upload.crc else {})}, piece.size)

        self._in_parts(upload, (partial(send, piece) for piece in pieces))

    def _copies(self, name: str, size: int) -> Iterator[_Sender]:
        step = max(LARGEST_PART_BYTES // 5, self._piece_bytes(0, size))

        def copy(start: int, **part: Any) -> _Sent:
            end = min(start + step, size)
            part |= {
                "CopySource": self._source(name),
                "CopySourceRange": f"bytes={start}-{end - 1}",
            }
            with self.link.pulse.working(step):
                reply = self.link.call(lambda client: client("upload_part_copy", **part))
            return _Sent({"ETag": reply["CopyPartResult"]["ETag"]}, end - start)

        return (partial(copy, start) for start in range(0, size, step))

    def _begin(self, name: str, *, crc: bool) -> _Upload:
        """CRC32 is used only if the server says that it will check it. Any server checks MD5."""
        key, mark = self._key(name), os.urandom(8).hex()

        def begin(client: S3Client) -> Any:
            options = {"ChecksumAlgorithm": "CRC32" if crc else None, **_storage(client, name)}
            try:
                return client(
                    "create_multipart_upload", Key=key, Metadata={"upload": mark}, **options
                )
            except exceptions.ClientError as error:
                if crc and _status(error) in (400, 501) and _code(error) not in _PASSING:
                    return {}
                raise

        begun = self.link.call(begin)
        upload = _Upload({"Key": key, "UploadId": begun.get("UploadId")}, mark, crc)
        if not crc or begun.get("ChecksumAlgorithm") == "CRC32":
            return upload
        self.link.offers_crc = False
        if begun:
            self._abort(upload)
        return self._begin(name, crc=False)

    def _in_parts(self, upload: _Upload, senders: Iterator[_Sender]) -> None:
        flying: deque[Future[_Sent]] = deque()
        sent = []

        def is_ours(client: S3Client) -> bool:
            found = client("head_object", Key=upload.named["Key"])["ResponseMetadata"]
            return bool(found["HTTPHeaders"].get("x-amz-meta-upload") == upload.mark)

        try:
            for number, send in zip(count(1), senders, strict=False):
                flying.append(spawn(partial(send, PartNumber=number, **upload.named)))
                if len(flying) == _PARTS_IN_FLIGHT:
                    sent.append(flying.popleft().result())
            sent += [future.result() for future in flying]
            parts = [{"PartNumber": n, **part.receipt} for n, part in enumerate(sent, start=1)]
            whole = {"MultipartUpload": {"Parts": parts}, **upload.named}
            with self.link.pulse.working(sum(part.size for part in sent)):
                self._change(lambda client: client("complete_multipart_upload", **whole), is_ours)
        except BaseException:
            wait(flying)
            self._abort(upload)
            raise

    def _abort(self, upload: _Upload) -> None:
        with suppress(OSError):
            self.link.call(lambda client: client("abort_multipart_upload", **upload.named))

    def _rename(self, client: S3Client, old: str, new: str, replace: bool) -> None:
        key, options = self._key(new), _storage(client, new)
        copied = client("copy_object", Key=key, CopySource=self._source(old), **options)
        # The object that it replaces may well have the same size.
        _, found = self._size_and_etag(client, new)
        is_as_reported = found.strip('"') == copied["CopyObjectResult"]["ETag"].strip('"')
        if not (is_as_reported or self._start(client, new) == self._start(client, old)):
            raise ServerError("it reported a copy, and holds something else under that name")

    def _start(self, client: S3Client, name: str) -> tuple[int, bytes]:
        """Its size and first bytes, which tell shards apart where a server's ETags do not."""
        size = self._size(client, name)
        return size, bytes(self._fetch(client, FileHold(name, size), 0, SMALL_BYTES))

    def _remove(self, client: S3Client, name: str) -> None:
        status = client("delete_object", Key=self._key(name))["ResponseMetadata"]["HTTPStatusCode"]
        if status != 204 and self._holds(client, name):
            raise ServerError(f"it answered {status}, and did not remove the file")

    def _source(self, name: str) -> dict[str, str]:
        return {"Bucket": self.link.bucket, "Key": self._key(name)}

    def _key(self, name: str) -> str:
        root = [self.link.prefix] if self.link.prefix else []
        return "/".join((*root, *map(escape, (*self.parts, name))))


def _md5(piece: Piece) -> dict[str, str]:
    digest = hashlib.md5(usedforsecurity=False)
    for chunk in piece.chunks():
        digest.update(chunk)
    return {"ContentMD5": base64.b64encode(digest.digest()).decode()}


def _crc32(piece: Piece) -> dict[str, str]:
    crc = 0
    for chunk in piece.chunks():
        crc = crc32(chunk, crc)
    return {"ChecksumCRC32": base64.b64encode(crc.to_bytes(4, "big")).decode()}


def _storage(client: S3Client, name: str) -> dict[str, None]:
    """An archived object cannot be read until it is thawed, so some get the usual class."""
    if client.extra.get("StorageClass") in _ARCHIVE_CLASSES and _READ_BACK.fullmatch(name):
        return {"StorageClass": None}
    return {}


def _code(error: Any) -> str:
    return str(error.response.get("Error", {}).get("Code"))


def _status(error: Any) -> int:
    return int(error.response["ResponseMetadata"]["HTTPStatusCode"])
