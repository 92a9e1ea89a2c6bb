import errno
import os
from functools import partial
from itertools import product
from unittest import mock

import pytest

from mojette_ecc.backends.base import Spot, together
from mojette_ecc.backends.remote.ftp import _columns
from mojette_ecc.backends.remote.link import RefusedError
from mojette_ecc.backends.urls import resolve
from tests.backends.installed import PureFtpdServer
from tests.backends.quirks import MOST_ENTRIES
from tests.backends.servers import FtpServer
from tests.damage import noise


def test_ftps_on_a_server_that_takes_two_connections(tmp_path, certificate, put, get, monkeypatch):
    tls = ["--tls", "--certfile", certificate, "--keyfile", certificate]
    required = ["--tls-control-required", "--tls-data-required"]
    server = FtpServer(tmp_path, *tls, *required, "--max-cons-per-ip", 2).start()
    url, data = server.url("x").replace("ftp:", "ftps:"), noise(300_000)
    try:
        with pytest.raises(ConnectionError, match="certificate is not trusted"):
            resolve(url)[0].list()
        monkeypatch.setenv("SSL_CERT_FILE", str(certificate))
        (place,), names = resolve(url), list(map(str, range(12)))
        place.make()
        together([partial(put, place, name, data) for name in names], [place])
        assert place.list().files == dict.fromkeys(names, len(data))
        assert place.source(Spot(place, "0")).read(1000, 64) == data[1000:1064]
        assert together([partial(get, place, name) for name in names], [place]) == [data] * 12
        place.close()
    finally:
        server.stop()


def test_listings_of_servers_without_mlsd():
    lines = {
        "-rw-r--r--    1 0        0            4096 Dec 21 01:53  a b": (" a b", "file", 4096),
        "drwxr-xr-x+ 2 me our team 512 Jan  1  2020 1 x": (
            "1 x",
            "dir",
            512,
        ),
        "lrwxrwxrwx 1 me me 9 Dec 21 01:53 f.00.mjt -> elsewhere": ("f.00.mjt", "file", None),
        "12-21-26  01:53AM       <DIR>          sub": ("sub", "dir", None),
        "12-21-2026  01:53                 77 f.01.mjt": ("f.01.mjt", "file", 77),
    }
    assert {line: _columns(line) for line in lines} == lines
    with pytest.raises(RefusedError, match="cannot make sense"):
        _columns("F.00.MJT;1  8/9  21-DEC-2026 01:53")


def test_a_listing_that_the_server_has_cut_says_so(site_of, put):
    place = site_of("quirky-ftp", "pureftpd-ftp").place()
    put(place, "f", b"")
    assert not place.list().may_omit("g")
    together([partial(put, place, str(number), b"") for number in range(MOST_ENTRIES)], [place])
    assert place.list().may_omit("g")


def test_a_read_of_part_of_a_file_is_aborted_and_leaves_the_connection_sound(site_of, put):
    site, data = site_of("quirky-ftp", "pureftpd-ftp"), noise(24 << 20)
    put(place := site.place(timeout=2), "f", data)
    source = place.source(Spot(place, "f"))
    site.proxy.reset()
    for offset in (0, 100_000, len(data) - 100):
        assert source.read(offset, 64) == data[offset:][:64]
    assert (place.size("f"), site.proxy.connections) == (len(data), 3)


@pytest.mark.skipif(
    os.environ.get("MOJETTE_SERVERS") != "installed" or not PureFtpdServer.program,
    reason="it needs Pure-FTPd",
)
def test_pure_ftpd_outlasts_reads_of_parts_over_tls(tmp_path, certificate, put, monkeypatch):
    monkeypatch.setenv("SSL_CERT_FILE", str(certificate))
    server, data = PureFtpdServer(tmp_path, "-Y", 3, "-2", certificate).start(), noise(400_000)
    try:
        (place,) = resolve(server.url("?timeout=1").replace("ftp:", "ftps:"))
        put(place, "f", data)
        broken, source = [], place.source(Spot(place, "f"))
        monkeypatch.setattr(place.link, "recover", broken.append)
        for offset, size in product(range(0, 300_000, 5_000), (64, 4096, 80_000)):
            assert source.read(offset, size) == data[offset:][:size]
            assert not broken
        place.close()
    finally:
        server.stop()


def test_a_server_that_overwrites_nothing_still_has_files_replaced(site_of, put, get):
    site = site_of("quirky-ftp", "proftpd-ftp")
    place = site.place()
    for name in ("f", "draft", "draft"):
        put(place, name, name.encode())
    rename = place._rename

    def refuse_the_draft(client, old, new, replace):
        if old == "draft" and not replace:
            raise RefusedError(errno.EACCES, "550 Permission denied")
        rename(client, old, new, replace)

    with mock.patch.object(place, "_rename", refuse_the_draft), pytest.raises(PermissionError):
        place.rename("draft", "f")
    assert get(place, "f") == b"f"
    place.rename("draft", "f")
    assert (place.list().files, get(place, "f")) == ({"f": 5}, b"draft")
