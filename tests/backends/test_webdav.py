import io

import pytest

import mojette_ecc
from tests.backends.proxy import http_error
from tests.damage import noise
from tests.snapshots import snapshot

PARTIAL = b"HTTP/1.1 206 OK\r\nConnection: close\r\n"


def test_folders_on_a_web_server_can_be_read_and_not_written(web_site, tree, mojette):
    if web_site.make == "rclone":  # It cannot serve these under their names.
        (tree / "deep" / "er").chmod(0o750)
        for path in [*tree.glob("deep/caf*"), *tree.glob("deep/er/*")]:
            path.unlink()
    mojette_ecc.encode_tree(tree, [web_site.folder / name for name in ("a", "b#1", "c")])
    urls = [web_site.url(name) for name in ("a", "b#1/", "c")]
    assert mojette("verify", *urls)[0] == 0
    assert mojette("decode", *urls[1:], "-o", "out")[0] == 0
    assert snapshot("out") == snapshot(tree)
    with pytest.raises(mojette_ecc.UsageError, match=r"can only be read.*webdav://"):
        web_site.place().require_writable()
    with pytest.raises(OSError, match="can only be read"):
        web_site.place("a").remove("a.txt.00.mjt")
    methods = {request.split()[0] for request in web_site.proxy.requests}
    assert methods <= {"GET", "HEAD", "PROPFIND"}


def test_a_large_shard_comes_about_once_even_from_a_server_without_ranges(web_site):
    data, out = noise(13 << 20), io.BytesIO()
    mojette_ecc.encode_file(io.BytesIO(data), web_site.folder, 1, 1, name="f")
    mojette_ecc.decode_file(web_site.url("f.00.mjt"), out)
    assert out.getvalue() == data
    assert web_site.proxy.received < 2.2 * len(data)


@pytest.mark.parametrize(
    "reply",
    [
        PARTIAL + b"Content-Range: bytes 1-3/4\r\nContent-Length: 3\r\n\r\nata",
        PARTIAL + b"Content-Range: bytes 0-1/4\r\nContent-Length: 2\r\n\r\nda",
        b"HTTP/1.1 200 OK\r\nConnection: close\r\nContent-Length: 13\r\n\r\nPlease log in",
        http_error(500),
    ],
    ids=["shifted", "short", "another page", "500"],
)
def test_a_reply_that_is_not_the_range_is_never_taken_for_damage(web_site, get, reply):
    web_site.folder.mkdir()
    (web_site.folder / "f").write_bytes(b"data")
    web_site.proxy.fail(reply, b"GET", times=3)
    with pytest.raises(ConnectionError):
        get(web_site.place(), "f")
    assert get(web_site.place(), "f") == b"data"
