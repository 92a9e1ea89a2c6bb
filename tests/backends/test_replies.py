"""A reply counts only if it holds its result, and no request removes more than it names."""

from contextlib import suppress

import pytest

from mojette_ecc.backends.remote import s3 as backend
from mojette_ecc.backends.remote import upload
from tests.backends.proxy import http_reply
from tests.backends.servers import PASSWORD
from tests.damage import noise
from tests.systems import needs_any_name

ALWAYS = float("inf")
BARE_200 = http_reply(200)


def multistatus(*entries):
    responses = "".join(f"<response><href>{path}</href>{rest}</response>" for path, rest in entries)
    return http_reply(207, f'<multistatus xmlns="DAV:">{responses}</multistatus>')


FOLDER = "<propstat><prop><resourcetype><collection/></resourcetype></prop></propstat>"


@pytest.mark.parametrize(
    ("request_", "size"),
    [
        (rb"PUT \S*/f ", 4),
        (rb"POST \S*\?uploads", 6 << 20),
        (rb"PUT \S*partNumber=2", 6 << 20),
        (rb"POST \S*uploadId", 6 << 20),
    ],
    ids=["put", "begin", "part", "complete"],
)
def test_an_s3_upload_that_gets_a_bare_200_is_tried_again(bucket, put, get, request_, size):
    place, data = bucket.place(), noise(size)
    fault = bucket.proxy.fail(BARE_200, request_)
    put(place, "f", data)
    assert (fault.hits, get(place, "f")) == (1, data)
    fault.times = ALWAYS
    with pytest.raises(ConnectionError):
        put(place, "f", data)


@pytest.mark.parametrize("in_parts", [False, True])
@pytest.mark.parametrize("body", ["", "<CopyObjectResult></CopyObjectResult>"])
def test_an_s3_copy_with_no_result_leaves_the_original(bucket, put, in_parts, body, monkeypatch):
    place = bucket.place()
    put(place, "old", b"data")
    if in_parts:
        monkeypatch.setattr(backend, "LARGEST_PART_BYTES", 3)
        monkeypatch.setattr(backend.S3Place, "_piece_bytes", lambda *_: 4)
    bucket.proxy.fail(http_reply(200, body), rb"PUT \S*/new", times=ALWAYS)
    with pytest.raises(ConnectionError, match="with success, but with no"):
        place.rename("old", "new")
    assert place.list().files == {"old": 4}


def test_an_s3_listing_with_no_result_is_not_an_empty_one(bucket):
    place = bucket.place()
    cut = "<ListBucketResult><IsTruncated>true</IsTruncated></ListBucketResult>"
    bucket.proxy.fail(http_reply(200, cut), b"GET")
    assert place.list().may_omit("f")
    bucket.proxy.fail(http_reply(200, "<html>Please log in</html>"), b"GET", times=3)
    with pytest.raises(ConnectionError):
        place.list()


@pytest.mark.parametrize("reply", [BARE_200, multistatus()], ids=["200", "207"])
@pytest.mark.parametrize("method", ["PUT", "MOVE", "DELETE", "MKCOL"])
def test_a_webdav_change_that_was_not_made_is_an_error(site_of, put, method, reply):
    site = site_of("webdav")
    put(place := site.place(), "f", b"data")
    site.proxy.fail(reply, method.encode(), times=ALWAYS)
    change = {
        "PUT": lambda: put(place, "g", b"data"),
        "MOVE": lambda: place.rename("f", "g"),
        "DELETE": lambda: place.remove("f"),
        "MKCOL": place.child("d").make,
    }
    with pytest.raises(ConnectionError, match="it answered 20"):
        change[method]()


def test_an_s3_removal_that_was_not_made_is_an_error(bucket, put):
    put(place := bucket.place(), "f", b"data")
    bucket.proxy.fail(BARE_200, b"DELETE", times=ALWAYS)
    with pytest.raises(ConnectionError, match="did not remove"):
        place.remove("f")


def test_a_webdav_listing_is_read_for_the_errors_inside_it(site_of):
    site = site_of("webdav")
    place, status = site.place(), "<status>HTTP/1.1 {}</status>".format
    # So lighttpd answers for a folder that it may not read.
    site.proxy.fail(multistatus(("/d/", status("403 Forbidden"))), b"PROPFIND")
    with pytest.raises(PermissionError, match="HTTP 403"):
        place.list()
    for path, error in (("/d/", "507 Insufficient Storage"), ("/d/f", "500 Error")):
        site.proxy.fail(multistatus(("/d/", FOLDER), (path, status(error))), b"PROPFIND")
        assert place.list().may_omit("f")
    for reply in (multistatus(), multistatus(("/d/a/", FOLDER), ("/d/b/", FOLDER))):
        site.proxy.fail(reply, b"PROPFIND", times=3)
        with pytest.raises(ConnectionError, match="leaves out"):
            place.list()


def test_an_ftp_reply_with_no_size_is_not_a_size_of_nothing(site_of, put):
    site = site_of("ftp")
    put(place := site.place(), "f", b"data")
    site.proxy.fail(b"200 OK\r\n", b"SIZE", times=ALWAYS)
    with pytest.raises(ConnectionError, match="holds no size"):
        place.size("f")


def test_no_change_to_a_name_takes_a_folder_of_that_name_with_it(site, put, get):
    place = site.place()
    (inner := place.child("d")).make()
    put(inner, ".hidden", b"precious")
    put(place, "f", b"data")
    for change in (inner.remove_folder, lambda: place.remove("d"), lambda: place.rename("f", "d")):
        with suppress(OSError):
            change()
        assert get(inner, ".hidden") == b"precious"


def test_a_folder_that_only_looks_empty_stays(site_of, put, get):
    site = site_of("quirky-webdav", "nginx-webdav")
    put(place := site.place("d"), ".db", b"precious")
    listed = place.list()
    assert (listed, listed.may_omit(".db"), listed.may_omit("db")) == (({}, set()), True, False)
    place.remove_folder()
    assert get(place, ".db") == b"precious"


def test_a_listing_is_whole_once_the_server_has_shown_a_dot_file(site_of, put):
    place = site_of("webdav").place()
    (inner := place.child("d")).make()
    put(place, ".mark", b"")
    assert inner.list().may_omit(".db")
    place.list()
    assert not inner.list().may_omit(".db")


def test_where_a_backslash_is_a_slash_such_a_name_touches_nothing(site_of, put, get):
    site = site_of("s3", "seaweedfs-s3")
    if not site.make:
        site.proxy.rewrite = lambda head: head.replace("%5C", "/")
    place = site.place()
    put(place.child("a"), "b", b"precious")
    put(place, "f", b"data")
    for change in (
        lambda: put(place, "a\\b", b"other"),
        lambda: place.rename("f", "a\\b"),
        lambda: place.remove("a\\b"),
    ):
        with pytest.raises(OSError, match="takes a backslash"):
            change()
    assert get(place.child("a"), "b") == b"precious"


@needs_any_name
def test_elsewhere_a_backslash_is_itself(site, put):
    if site.make in ("seaweedfs", "pureftpd"):
        pytest.skip("this server cannot store one")
    put(place := site.place(), "a\\b", b"data")
    assert place.list() == ({"a\\b": 4}, set())


def test_a_server_that_drops_a_body_in_chunks_is_told_the_length(site_of, put, get):
    site, data = site_of("quirky-webdav"), noise(9 << 20)
    put(place := site.place(), "f", data)
    assert get(place, "f") == data
    assert site.proxy.sent < 1.1 * len(data)
    assert (upload._memory.held, upload._memory.leaving) == (0, 0)


def test_a_refused_webdav_password_is_sent_once(site_of, tree, mojette):
    site = site_of("webdav")
    code, _, err = mojette("encode", tree, "-o", site.url().replace(PASSWORD, "wrong"))
    assert (code, "HTTP 401" in err, len(site.proxy.requests)) == (4, True, 1)


def test_a_401_for_one_file_costs_only_that_file(site_of, put, get):
    site = site_of("webdav")
    put(place := site.place(), "f", b"data")
    site.proxy.fail(http_reply(401), b"HEAD")
    with pytest.raises(PermissionError):
        place.size("f")
    assert get(place, "f") == b"data"
