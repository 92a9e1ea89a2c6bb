"""TLS and HTTP proxies."""

import ssl

import pytest

from mojette_ecc.backends.urls import resolve
from tests.backends.proxy import http_error
from tests.backends.servers import HOST
from tests.damage import noise


@pytest.mark.parametrize(
    ("kind", "variable"), [("s3", "AWS_CA_BUNDLE"), ("webdav", "SSL_CERT_FILE")]
)
def test_https_needs_a_trusted_certificate_and_outlasts_a_slow_line(
    kind, variable, site_of, certificate, put, get, monkeypatch
):
    site, tls = site_of(kind), ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    tls.load_cert_chain(certificate)
    site.use_proxy(tls=tls, round_trip=0.1)
    url = site.url().replace("http:", "https:").replace("webdav:", "webdavs:")
    with pytest.raises(OSError, match="certificate is not trusted"):
        resolve(url)[0].make()

    monkeypatch.setenv(variable, str(certificate))
    (place,), data = resolve(url), noise(3 << 20)
    place.link.pulse.tick = 0.01  # So reads and writes are interrupted and taken up again.
    place.make()
    put(place, "f", data)
    assert get(place, "f") == data
    place.close()


def test_the_proxy_named_by_the_environment_is_used(site_of, monkeypatch):
    site, between = site_of("webdav"), site_of("webdav").proxy
    between.fail(http_error(403), b"PROPFIND")
    for name in ("NO_PROXY", "no_proxy"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("http_proxy", f"http://{HOST}:{between.port}")
    with pytest.raises(PermissionError, match="HTTP 403"):
        resolve(site.url())[0].list()
    assert between.requests[0].startswith(f"PROPFIND http://{HOST}:{site.proxy.port}/{site.name}/ ")
    assert not site.proxy.requests
