import base64
import hashlib
import re
import zlib

import pytest

import mojette_ecc
from mojette_ecc.backends.base import Spot
from mojette_ecc.backends.remote import s3 as backend
from mojette_ecc.backends.urls import resolve
from tests.backends.proxy import http_error, http_reply
from tests.damage import noise

ALWAYS = float("inf")
BEGUN = "<InitiateMultipartUploadResult><UploadId>1</UploadId></InitiateMultipartUploadResult>"


def lengths(proxy, pattern):
    asked = (request for request in proxy.requests if re.match(pattern, request))
    return [int(re.search(r"Content-Length: (\d+)", request)[1]) for request in asked]


@pytest.mark.parametrize(
    ("action", "error", "words"),
    [
        (http_error(500), ConnectionError, "HTTP 500"),
        (http_error(503, "SlowDown"), ConnectionError, "HTTP 503"),
        (http_error(403, "InvalidObjectState"), PermissionError, "InvalidObjectState"),
        ("cut", ConnectionError, "(?i)connection"),
        ("silence", ConnectionError, "no answer"),
    ],
    ids=["500", "503", "403", "cut", "silence"],
)
def test_a_bad_object_costs_only_itself(bucket, put, get, action, error, words):
    place = bucket.place(timeout=1 if action == "silence" else None)
    put(place, "good", b"data")
    bucket.proxy.fail(action, rb"GET \S*/bad ", times=ALWAYS)
    with pytest.raises(error, match=words):
        place.source(Spot(place, "bad", 4)).read(0, 4)
    assert get(place, "good") == b"data"


def test_errors_that_pass_are_outlasted(bucket, put, get):
    place = bucket.place()
    slow_down = bucket.proxy.fail(http_error(503, "SlowDown"), b"PUT", times=5)
    failure = bucket.proxy.fail(http_error(500), b"GET", times=2)
    put(place, "f", b"data")
    assert (get(place, "f"), slow_down.hits, failure.hits) == (b"data", 5, 2)


def test_a_server_that_is_down_is_asked_again_later(bucket, monkeypatch):
    place = bucket.place()
    fault = bucket.proxy.fail(http_error(502), b"GET", times=ALWAYS)
    for _ in range(2):
        with pytest.raises(ConnectionError, match="HTTP 502"):
            place.list()
    assert fault.hits == 4, "three tries and a ping"
    fault.times, until = 0, place.link._down[0]
    monkeypatch.setattr("time.time", lambda: until + 1)
    assert place.list() == ({}, set())


def test_parts_are_of_one_size_and_survive_a_lost_completion(bucket, put, get):
    data, place = noise(16 << 20), bucket.place()
    fault = bucket.proxy.fail("lose reply", rb"POST \S*uploadId")
    # As S3 does, and moto does not, forget an upload once it is complete.
    bucket.proxy.fail(http_error(404, "NoSuchUpload"), rb"POST \S*uploadId")
    put(place, "f", data)
    assert sorted(lengths(bucket.proxy, r"PUT \S*partNumber")) == [1 << 20] + [5 << 20] * 3
    assert (fault.hits, get(place, "f")) == (1, data)


@pytest.mark.parametrize("size", [50 << 30, 5 << 40])
def test_a_huge_shard_fits_in_the_parts_that_s3_allows(size):
    (place,) = resolve("s3://bucket")
    told = {place._piece_bytes(number, size) for number in range(backend.EQUAL_PARTS)}
    assert len(told) == 1 and told.pop() * backend.EQUAL_PARTS >= size
    untold = [place._piece_bytes(number, 0) for number in range(10_000)]
    assert sum(untold) >= size and max(untold) <= 5 << 30


def test_an_object_too_large_for_one_copy_is_renamed_in_parts(bucket, put, get, monkeypatch):
    data, place = noise(6 << 20), bucket.place()
    put(place, "old", data)
    monkeypatch.setattr(backend, "LARGEST_PART_BYTES", 5 << 20)
    place.rename("old", "new")
    assert (place.list().files, get(place, "new")) == ({"new": len(data)}, data)
    assert sum("copy-source-range" in request for request in bucket.proxy.requests) == 2


@pytest.mark.parametrize(
    ("option", "region"),
    [("region=us-east-1", None), ("region=eu-west-2", "eu-west-2"), ("profile=far", "ap-south-1")],
)
def test_a_bucket_is_made_in_its_region(bucket, option, region, tmp_path, monkeypatch):
    monkeypatch.delenv("AWS_DEFAULT_REGION")
    (tmp_path / ".aws").mkdir()
    (tmp_path / ".aws" / "config").write_text(
        "[profile far]\nregion = ap-south-1\naws_access_key_id = a\naws_secret_access_key = b\n"
    )
    (place,) = resolve(f"{bucket.url('x')}&{option}")
    place.make()
    place.make()
    monkeypatch.setenv("AWS_DEFAULT_REGION", "us-east-1")
    found = bucket.server.client().get_bucket_location(Bucket=bucket.name)
    assert found["LocationConstraint"] == region


def test_a_policy_limited_to_one_prefix_is_enough(bucket, tree, mojette):
    bucket.server.client().create_bucket(Bucket=bucket.name)
    name, denied = bucket.name.encode(), http_error(403, "AccessDenied")
    inside = rb"(GET|PUT|POST|DELETE) /%s/mine/|GET /%s\?\S*prefix=mine(/|%%2F)" % (name, name)
    # HEAD is refused too, as S3 refuses it for an absent key unless all keys may be listed.
    bucket.proxy.fail(denied, rb"(?!%s)[A-Z]+ \S+ HTTP/1" % inside, times=ALWAYS)
    assert mojette("encode", tree / "a.txt", "-o", bucket.url("mine"))[0] == 0
    assert mojette("encode", tree / "a.txt", "-o", bucket.url("mine"), "--force")[0] == 0
    assert mojette("verify", bucket.url("mine"))[0] == 0
    code, _, err = mojette("encode", tree / "a.txt", "-o", bucket.url("theirs"))
    assert (code, "AccessDenied" in err) == (4, True)


def test_the_settings_of_s3fs_still_count(bucket, put, monkeypatch):
    settings = {
        "endpoint_url": f"http://127.0.0.1:{bucket.proxy.port}",
        "key": "configured",
        "secret": "dummy",
        "s3_additional_kwargs": {"StorageClass": "STANDARD_IA"},
    }
    monkeypatch.setenv("AWS_ENDPOINT_URL", bucket.server.endpoint)
    monkeypatch.setattr("fsspec.config.conf", {"s3": settings})
    (place,) = resolve(f"s3://{bucket.name}")
    place.make()
    put(place, "f", b"data")
    assert "Credential=configured/" in bucket.proxy.requests[-1]
    assert "x-amz-storage-class: STANDARD_IA" in bucket.proxy.requests[-1]


def test_an_access_point_stands_for_a_bucket():
    point = "arn:aws:s3:eu-west-2:123456789012:accesspoint/name"
    (place,) = resolve(f"s3://{point}/some/prefix/")
    assert (place.link.bucket, place.link.prefix) == (point, "some/prefix")


def test_the_proxies_of_the_settings_are_used(bucket, site_of, monkeypatch):
    between = site_of("s3").proxy
    between.fail(http_error(403), b"GET")
    proxies = {"http": f"http://127.0.0.1:{between.port}"}
    monkeypatch.setattr("fsspec.config.conf", {"s3": {"config_kwargs": {"proxies": proxies}}})
    with pytest.raises(PermissionError, match="HTTP 403"):
        resolve(bucket.url())[0].list()
    assert (len(between.requests), bucket.proxy.requests) == (1, [])


def test_frequent_requests_are_those_that_botocore_would_send(bucket, put, get, monkeypatch):
    extra = {"ServerSideEncryption": "AES256", "ACL": "private"}
    settings = {"requester_pays": True, "token": "t", "key": "k", "secret": "s"}
    monkeypatch.setattr("fsspec.config.conf", {"s3": settings | {"s3_additional_kwargs": extra}})
    place, name = bucket.place("a b/../é"), "+%41 ~?*"

    def requests():
        bucket.proxy.reset()
        put(place, name, b"data")
        assert get(place, name) == b"data"
        place.remove(name)
        varying = r"(?im)^(amz-sdk-|user-agent|x-amz-date).*|Signature=.*|/\d{8}/"
        heads = (each.replace("\r", "") for each in bucket.proxy.requests)
        return [set(re.sub(varying, "", head).split("\n")) for head in heads]

    theirs = requests()
    assert all("amz-sdk-" in each for each in bucket.proxy.requests)
    place.list()
    assert [a ^ b for a, b in zip(requests(), theirs, strict=True)] == [set()] * 4
    assert not any("amz-sdk-" in each for each in bucket.proxy.requests)


def test_a_bucket_that_has_moved_is_asked_for_by_botocore_again(bucket, put):
    put(place := bucket.place(), "f", b"data")
    place.list()
    bucket.proxy.fail(http_error(307, "TemporaryRedirect"), b"HEAD")
    assert place.size("f") == 4


@pytest.mark.parametrize(
    ("reply", "header"),
    [
        (http_reply(200, BEGUN, "x-amz-checksum-algorithm: CRC32"), "x-amz-checksum-crc32"),
        (http_reply(200, BEGUN), "Content-MD5"),
        (http_error(501, "NotImplemented"), "Content-MD5"),
    ],
    ids=["confirmed", "ignored", "refused"],
)
def test_each_part_bears_a_checksum_that_the_server_knows(bucket, put, reply, header):
    place, data = bucket.place(), noise(6 << 20)
    bucket.proxy.fail(reply, rb"(?s)POST \S*\?uploads.*CRC32")
    bucket.proxy.fail(http_error(403), rb"PUT \S*partNumber", times=ALWAYS)
    with pytest.raises(PermissionError):
        put(place, "f", data)
    digests = {
        "x-amz-checksum-crc32": zlib.crc32(data[: 5 << 20]).to_bytes(4, "big"),
        "Content-MD5": hashlib.md5(data[: 5 << 20]).digest(),
    }
    (first,) = (each for each in bucket.proxy.requests if "partNumber=1" in each)
    assert f"{header}: {base64.b64encode(digests[header]).decode()}" in first


def test_under_an_archive_class_the_next_run_can_read_the_manifest(bucket, tmp_path, monkeypatch):
    settings = {"s3_additional_kwargs": {"StorageClass": "DEEP_ARCHIVE"}}
    monkeypatch.setattr("fsspec.config.conf", {"s3": settings})
    (tree := tmp_path / "tree").mkdir()
    for name in ("first", "second"):
        (tree / name).write_bytes(b"data")
        assert not mojette_ecc.encode_tree(tree, bucket.url(), 1, 1).failures
    listed = bucket.server.client().list_objects_v2(Bucket=bucket.name)["Contents"]
    archived = {each["Key"] for each in listed if each["StorageClass"] == "DEEP_ARCHIVE"}
    assert archived == {f"{name}.0{shard}.mjt" for name in ("first", "second") for shard in "01"}


def test_a_copy_counts_although_the_server_gives_it_two_etags(bucket, put, get):
    put(place := bucket.place(), "old", b"data")
    bucket.proxy.fail(http_reply(200, "", 'ETag: "another"'), rb"HEAD \S*/new")
    place.rename("old", "new")
    assert (place.list().files, get(place, "new")) == ({"new": 4}, b"data")
