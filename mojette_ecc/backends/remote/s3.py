"""A place in an S3 bucket. botocore signs and parses the requests, and `Web` carries them."""

import base64
import errno
import hashlib
import io
import os
import re
import threading
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, wait
from contextlib import closing, suppress
from functools import partial
from itertools import count
from typing import Any
from urllib.parse import urlsplit

import botocore.session
from botocore import UNSIGNED, exceptions
from botocore.awsrequest import AWSResponse
from botocore.config import Config
from botocore.handlers import add_expect_header
from botocore.httpsession import get_cert_path

from mojette_ecc.backends.base import Access, Contents
from mojette_ecc.backends.remote import web
from mojette_ecc.backends.remote.link import (
    BusyError,
    Link,
    RefusedError,
    ServerError,
    Url,
    configured,
    in_forked_child,
    spawn,
)
from mojette_ecc.backends.remote.place import Reading, RemotePlace, escape, unescape
from mojette_ecc.backends.remote.upload import Piece
from mojette_ecc.errors import UsageError
from mojette_ecc.support.sources import Bytes

# S3 takes 10,000 parts of 5 MiB to 5 GiB, and R2 wants all but the last to be of one size.
PART_BYTES = 5 << 20
EQUAL_PARTS = 8000
LARGEST_PART_BYTES = 5 << 30
_PARTS_PER_DOUBLING = 100
_PARTS_IN_FLIGHT = 2
_BUCKET = re.compile(r"://(arn:[^/]*:(?:outpost/[^/]+/)?accesspoint/[^/]+|[^/]*)")
_PASSING = ("RequestTimeout", "BadDigest", "IncompleteBody", "XAmzContentSHA256Mismatch")
_BUSY = ("SlowDown", "OperationAborted", "Throttling", "RequestLimitExceeded")


class _Models:
    """botocore's description of S3 takes long to load, and much memory, so clients share it."""

    def __init__(self) -> None:
        self.loader: Any = None
        self.lock = threading.Lock()
        in_forked_child(lambda: setattr(self, "lock", threading.Lock()))


_models = _Models()


class _Client:
    def __init__(self, link: "S3Link") -> None:
        settings = link.settings()
        session = botocore.session.Session(profile=settings.get("profile"))
        arguments = settings["client_kwargs"]
        config = {
            "retries": {"mode": "standard", "total_max_attempts": 1},
            # Many servers do not know the newer checksums. A signed Content-MD5 covers uploads.
            "request_checksum_calculation": "when_required",
            "response_checksum_validation": "when_required",
            "s3": {"payload_signing_enabled": False},
            **({"signature_version": UNSIGNED} if settings.get("anon") else {}),
        }
        with _models.lock:
            _models.loader = _models.loader or session.get_component("data_loader")
            session.register_component("data_loader", _models.loader)
            chosen = Config(**config).merge(Config(**settings.get("config_kwargs", {})))
            try:
                self.s3 = session.create_client("s3", config=chosen, **arguments)
            except ValueError as error:
                raise UsageError(f"cannot use s3:// places: {error}") from None
        verify = arguments.get("verify", session.get_config_variable("ca_bundle"))
        verify = os.environ.get("REQUESTS_CA_BUNDLE", True) if verify is None else verify
        self.web = web.Web(link.pulse, verify and get_cert_path(verify))
        self._extra = {"RequestPayer": "requester"} if settings.get("requester_pays") else {}
        self._extra |= settings.get("s3_additional_kwargs", {})
        self._bucket = link.bucket
        # Waiting for "100 Continue" would cost each upload a round trip.
        self.s3.meta.events.unregister("before-call.s3", add_expect_header)
        self.s3.meta.events.register("before-send.s3", self._send)

    def __call__(self, method: str, **arguments: Any) -> Any:
        meta = self.s3.meta
        known = meta.service_model.operation_model(meta.method_to_api_mapping[method]).input_shape
        extra = {name: value for name, value in self._extra.items() if name in known.members}
        return getattr(self.s3, method)(Bucket=self._bucket, **extra | arguments)

    def _send(self, request: Any, **_: Any) -> Any:
        reply = self.web.request(request.method, request.url, request.headers, request.body)
        response = AWSResponse(request.url, reply.status, reply.headers, reply)
        if not request.stream_output:
            response.content  # noqa: B018 (this reads it, and so frees the connection)
        return response


class S3Link(Link):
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

    def connect(self) -> _Client:
        return _Client(self)

    def disconnect(self, client: _Client) -> None:
        client.web.clear()

    recover = disconnect

    def ping(self, client: _Client) -> object:
        return client("list_objects_v2", Prefix=self.prefix and self.prefix + "/", MaxKeys=1)

    def translate(self, error: Exception) -> Exception:
        if isinstance(error, exceptions.ClientError):
            code, status = _code(error), error.response["ResponseMetadata"]["HTTPStatusCode"]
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
        size = self.size(old)
        if size <= LARGEST_PART_BYTES:
            with self.link.pulse.working(size):
                super().rename(old, new, replace=replace)
        else:
            self._in_parts(new, self._copies(old, size))
        self.remove(old)

    def _make(self, client: _Client, mode: int, parents: bool) -> None:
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

    def _list(self, client: _Client) -> Contents:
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
            if not page.get("IsTruncated"):
                return contents
            more = {"ContinuationToken": page["NextContinuationToken"]}

    def _size(self, client: _Client, name: str) -> int:
        key = self._key(name)
        try:
            return int(client("head_object", Key=key)["ContentLength"])
        except exceptions.ClientError as error:
            if _code(error) not in ("403", "AccessDenied"):
                raise
        # To a user who may list only a prefix, S3 does not say that a key is absent.
        for entry in client("list_objects_v2", Prefix=key, MaxKeys=1).get("Contents", ()):
            if entry["Key"] == key:
                return int(entry["Size"])
        raise RefusedError(errno.ENOENT, "No such file, folder or bucket")

    def _fetch(self, client: _Client, reading: Reading, offset: int, size: int) -> Bytes:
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

    def _put(self, client: _Client, name: str, access: Access, piece: Piece) -> None:
        client("put_object", Key=self._key(name), **_body(piece))

    def _stream(self, name: str, access: Access, pieces: Iterator[Piece]) -> None:
        def send(piece: Piece, **part: Any) -> tuple[str, int]:
            with closing(piece):
                reply = self.link.call(lambda client: client("upload_part", **part, **_body(piece)))
            return reply["ETag"], piece.size

        self._in_parts(name, (partial(send, piece) for piece in pieces))

    def _copies(self, name: str, size: int) -> Iterator[Callable[..., tuple[str, int]]]:
        step = max(LARGEST_PART_BYTES // 5, self._piece_bytes(0, size))

        def copy(start: int, **part: Any) -> tuple[str, int]:
            end = min(start + step, size)
            part |= {
                "CopySource": self._source(name),
                "CopySourceRange": f"bytes={start}-{end - 1}",
            }
            with self.link.pulse.working(step):
                reply = self.link.call(lambda client: client("upload_part_copy", **part))
            return reply["CopyPartResult"]["ETag"], end - start

        return (partial(copy, start) for start in range(0, size, step))

    def _in_parts(self, name: str, senders: Iterator[Callable[..., tuple[str, int]]]) -> None:
        key, mark = self._key(name), {"upload": os.urandom(8).hex()}
        begun = self.link.call(lambda s3: s3("create_multipart_upload", Key=key, Metadata=mark))
        upload = {"Key": key, "UploadId": begun["UploadId"]}
        flying: deque[Future[tuple[str, int]]] = deque()
        sent = []

        def is_ours(client: _Client) -> bool:
            found = client("head_object", Key=key)["Metadata"]
            return mark["upload"] in found.values()

        try:
            for number, send in zip(count(1), senders, strict=False):
                flying.append(spawn(partial(send, PartNumber=number, **upload)))
                if len(flying) == _PARTS_IN_FLIGHT:
                    sent.append(flying.popleft().result())
            sent += [future.result() for future in flying]
            parts = [{"PartNumber": n, "ETag": tag} for n, (tag, _) in enumerate(sent, start=1)]
            whole = {"MultipartUpload": {"Parts": parts}, **upload}
            with self.link.pulse.working(sum(size for _, size in sent)):
                self._change(lambda client: client("complete_multipart_upload", **whole), is_ours)
        except BaseException:
            wait(flying)
            with suppress(OSError):
                self.link.call(lambda client: client("abort_multipart_upload", **upload))
            raise

    def _rename(self, client: _Client, old: str, new: str, replace: bool) -> None:
        client("copy_object", Key=self._key(new), CopySource=self._source(old))

    def _remove(self, client: _Client, name: str) -> None:
        client("delete_object", Key=self._key(name))

    def _source(self, name: str) -> dict[str, str]:
        return {"Bucket": self.link.bucket, "Key": self._key(name)}

    def _key(self, name: str) -> str:
        root = [self.link.prefix] if self.link.prefix else []
        return "/".join((*root, *map(escape, (*self.parts, name))))


class _Body(io.RawIOBase):
    """A piece as the file that botocore takes."""

    def __init__(self, piece: Piece) -> None:
        self._piece, self._position = piece, 0

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self._piece.size)[whence]
        return self._position

    def read(self, size: int = -1) -> bytes:
        data = self._piece.read(self._position, self._piece.size if size < 0 else size)
        self._position += len(data)
        return bytes(data)


def _body(piece: Piece) -> dict[str, Any]:
    digest = hashlib.md5(usedforsecurity=False)
    for chunk in piece.chunks():
        digest.update(chunk)
    md5 = base64.b64encode(digest.digest()).decode()
    return {"Body": _Body(piece), "ContentMD5": md5}


def _code(error: Any) -> str:
    return str(error.response.get("Error", {}).get("Code"))
