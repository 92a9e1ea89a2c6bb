"""Single requests to S3. botocore signs them, `Web` carries them, and each reply is checked.

botocore's client knows every endpoint, redirect and way to log in, and takes twice the time of the
request itself. So once it has shown the route to the bucket, the frequent requests go without it.
"""

import io
import os
import re
import threading
from collections.abc import Mapping
from contextvars import ContextVar
from typing import Any, NamedTuple
from urllib.parse import quote, urlencode
from weakref import WeakValueDictionary

import botocore.session
from botocore import UNSIGNED
from botocore.auth import S3SigV4Auth
from botocore.awsrequest import AWSRequest, AWSResponse
from botocore.config import Config
from botocore.exceptions import ClientError
from botocore.handlers import add_expect_header
from botocore.httpsession import get_cert_path
from botocore.parsers import RestXMLParser
from urllib3 import BaseHTTPResponse

from mojette_ecc.backends.remote.link import ServerError, in_forked_child
from mojette_ecc.backends.remote.pulse import Pulse
from mojette_ecc.backends.remote.upload import Piece
from mojette_ecc.backends.remote.web import Web
from mojette_ecc.errors import UsageError

# S3 can answer 200 before it has done the work, and then break off or report an error in the body.
_RESULTS = {
    "put_object": ("ETag",),
    "upload_part": ("ETag",),
    "head_object": ("ContentLength",),
    "copy_object": ("CopyObjectResult", "ETag"),
    "upload_part_copy": ("CopyPartResult", "ETag"),
    "create_multipart_upload": ("UploadId",),
    "complete_multipart_upload": ("ETag",),
    "list_objects_v2": ("IsTruncated",),
}
_FREQUENT = ("get_object", "head_object", "put_object", "upload_part", "delete_object")
_REPLY_HEADERS = {"ETag": "ETag", "ContentRange": "Content-Range"}
_SCOPE = re.compile(r"AWS4-HMAC-SHA256 Credential=\S+/\d{8}/([^/]*)/(s3|s3-outposts)/aws4_request")
_REDIRECTS = (301, 302, 307)


class _Account:
    """botocore's client for one endpoint and login, which places with equal settings share."""

    def __init__(self, settings: Mapping[str, Any]) -> None:
        self.session = botocore.session.Session(profile=settings.get("profile"))
        self.s3 = _create_client(self.session, settings)
        # Waiting for "100 Continue" would cost each upload a round trip.
        self.s3.meta.events.unregister("before-call.s3", add_expect_header)
        self.s3.meta.events.register("before-send.s3", _send_for_caller)


class _Shared:
    """What takes botocore long to set up: its description of S3, and the accounts in use."""

    def __init__(self) -> None:
        self.loader: Any = None
        self._reset()
        in_forked_child(self._reset)

    def _reset(self) -> None:
        self._lock = threading.Lock()
        self._accounts: WeakValueDictionary[str, _Account] = WeakValueDictionary()

    def account(self, settings: Mapping[str, Any]) -> _Account:
        key = repr((settings, dict(os.environ)))
        with self._lock:
            if (account := self._accounts.get(key)) is None:
                account = self._accounts[key] = _Account(settings)
            return account


_shared = _Shared()
_caller: ContextVar["S3Client"] = ContextVar("caller")


class _Route(NamedTuple):
    """Where a listing of the bucket went, and how it was signed."""

    url: str
    region: str
    service: str
    agent: str


class S3Client:
    """Called with the name of a method of botocore's client, and its arguments but the bucket."""

    def __init__(self, bucket: str, settings: Mapping[str, Any], pulse: Pulse) -> None:
        self._account = _shared.account(settings)
        session, self.s3 = self._account.session, self._account.s3
        verify = settings["client_kwargs"].get("verify", session.get_config_variable("ca_bundle"))
        verify = os.environ.get("REQUESTS_CA_BUNDLE", True) if verify is None else verify
        self.web = Web(pulse, verify and get_cert_path(verify), self.s3.meta.config.proxies)
        self.extra = {"RequestPayer": "requester"} if settings.get("requester_pays") else {}
        self.extra |= settings.get("s3_additional_kwargs", {})
        self._bucket = bucket
        self._route: _Route | None = None

    def __call__(self, method: str, **given: Any) -> Any:
        """An argument that is None is left out, even if the settings name it."""
        meta = self.s3.meta
        operation = meta.service_model.operation_model(meta.method_to_api_mapping[method])
        known = operation.input_shape.members
        extra = {name: value for name, value in self.extra.items() if name in known}
        arguments: dict[str, Any] = {k: v for k, v in (extra | given).items() if v is not None}
        result = None
        if self._route is not None and method in _FREQUENT:
            result = self._directly(self._route, operation, arguments)
        if result is None:
            result = self._through_botocore(method, arguments)
        _require_result(method, result)
        return result

    def _through_botocore(self, method: str, arguments: dict[str, Any]) -> Any:
        if "Body" in arguments:
            arguments["Body"] = _Body(arguments["Body"])
        token = _caller.set(self)
        try:
            return getattr(self.s3, method)(Bucket=self._bucket, **arguments)
        finally:
            _caller.reset(token)

    def send(self, request: Any, event_name: str) -> Any:
        """Carry a request that botocore has made ready."""
        reply = self.web.request(request.method, request.url, request.headers, request.body)
        response = AWSResponse(request.url, reply.status, reply.headers, reply)
        if not request.stream_output:
            response.content  # noqa: B018 (this reads it, and so frees the connection)
        if event_name.endswith(".ListObjectsV2") and reply.status == 200:
            self._route = _route_of(request)
        return response

    def _directly(self, route: _Route, operation: Any, arguments: dict[str, Any]) -> Any:
        """What botocore's client would return, or None if this is a case for it."""
        if (request := _request(route, operation, arguments)) is None:
            return None
        piece: Piece | None = arguments.get("Body")
        if piece is not None:
            request.data = _Body(piece)
        request.context["client_config"] = self.s3.meta.config
        credentials = self._account.session.get_credentials().get_frozen_credentials()
        S3SigV4Auth(credentials, route.service, route.region).add_auth(request)
        headers, body = dict(request.headers.items()), None
        if piece is not None:
            headers["Content-Length"], body = str(piece.size), piece.chunks()
        elif request.method == "DELETE":
            headers["Content-Length"] = "0"
        reply = self.web.request(request.method, request.url, headers, body)
        if reply.status < 300:
            return _result(reply, streaming=request.method == "GET")
        said = {"status_code": reply.status, "headers": reply.headers, "body": reply.read()}
        if reply.status in _REDIRECTS:
            self._route = None
            return None
        raise ClientError(RestXMLParser().parse(said, None), operation.name)


def _send_for_caller(request: Any, event_name: str, **_: Any) -> Any:
    return _caller.get().send(request, event_name)


def _create_client(session: Any, settings: Mapping[str, Any]) -> Any:
    arguments = settings["client_kwargs"]
    if key := arguments.get("aws_access_key_id"):
        secret, token = arguments.get("aws_secret_access_key"), arguments.get("aws_session_token")
        session.set_credentials(key, secret, token)
    config = {
        "retries": {"mode": "standard", "total_max_attempts": 1},
        # Each upload names its own checksum.
        "request_checksum_calculation": "when_required",
        "response_checksum_validation": "when_required",
        "s3": {"payload_signing_enabled": False},
        **({"signature_version": UNSIGNED} if settings.get("anon") else {}),
    }
    chosen = Config(**config).merge(Config(**settings.get("config_kwargs", {})))
    if chosen.proxies:
        # For the requests that fetch credentials, as of a role.
        session.set_default_client_config(Config(proxies=chosen.proxies))
    _shared.loader = _shared.loader or session.get_component("data_loader")
    session.register_component("data_loader", _shared.loader)
    try:
        return session.create_client("s3", config=chosen, **arguments)
    except ValueError as error:
        raise UsageError(f"cannot use s3:// places: {error}") from None


def _route_of(listing: Any) -> _Route | None:
    """None for any signature but the usual one: a directory bucket, for one, has its own."""

    def header(name: str) -> str:
        return os.fsdecode(listing.headers.get(name, ""))

    if (scope := _SCOPE.match(header("Authorization"))) is None:
        return None
    return _Route(
        listing.url.partition("?")[0].rstrip("/"), scope[1], scope[2], header("User-Agent")
    )


def _request(route: _Route, operation: Any, arguments: Mapping[str, Any]) -> AWSRequest | None:
    """None unless each argument goes into a header or the query just as it is."""
    headers = {"User-Agent": route.agent}
    query: dict[str, str] = {}
    for name, value in arguments.items():
        if name in ("Key", "Body"):
            continue
        shape = operation.input_shape.members[name]
        where = shape.serialization.get("location")
        # botocore encodes a customer's key, adds its digest, and computes a checksum that is named.
        worked_on = name in ("SSECustomerKey", "ChecksumAlgorithm")
        if worked_on or shape.type_name not in ("string", "integer"):
            return None
        (headers if where == "header" else query)[shape.serialization["name"]] = str(value)
    url = f"{route.url}/{quote(arguments['Key'], safe='/~')}"
    if query:
        url += "?" + urlencode(query, quote_via=quote)
    return AWSRequest(operation.http["method"], url, headers)


def _result(reply: BaseHTTPResponse, *, streaming: bool) -> dict[str, Any]:
    headers = reply.headers
    result: dict[str, Any] = {
        name: headers[header] for name, header in _REPLY_HEADERS.items() if header in headers
    }
    result["ResponseMetadata"] = {"HTTPStatusCode": reply.status, "HTTPHeaders": headers}
    if headers.get("Content-Length", "").isdigit():
        result["ContentLength"] = int(headers["Content-Length"])
    if streaming:
        result["Body"] = reply
    else:
        reply.read()
    return result


def _require_result(method: str, reply: Any) -> None:
    for name in _RESULTS.get(method, ()):
        reply = reply.get(name)
        if reply is None or reply == "":
            raise ServerError(f"it answered {method} with success, but with no {name}")


class _Body(io.RawIOBase):
    """A piece as the file that botocore takes."""

    def __init__(self, piece: Piece) -> None:
        self._piece, self._position = piece, 0

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self._piece.size)[whence]
        return self._position

    def read(self, size: int = -1) -> bytes:
        if size < 0:
            return self.readall()
        data = self._piece.read(self._position, size)
        self._position += len(data)
        return bytes(data)
