"""MOJETTE_SERVERS=installed runs the same tests against real servers."""

import os
from datetime import UTC, datetime, timedelta
from ipaddress import ip_address
from itertools import count

import pytest
from cryptography import x509
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat

from mojette_ecc.backends.base import Access, Spot
from mojette_ecc.backends.remote import link
from mojette_ecc.backends.urls import resolve
from tests.backends import installed, servers
from tests.backends.proxy import Proxy

KINDS = FROM_PYPI = {
    "s3": (lambda folder: servers.S3Server(page_keys=20),),
    "sftp": (servers.SshServer,),
    "ftp": (servers.FtpServer,),
    "webdav": (servers.WebdavServer,),
    "http": (servers.HttpServer,),
}
QUIRKY = {f"quirky-{scheme}": (servers.QuirkyServer, scheme) for scheme in ("ftp", "webdav")}
INSTALLED = {
    "openssh-sftp": (installed.OpenSshServer,),
    "vsftpd-ftp": (installed.VsftpdServer,),
    "pureftpd-ftp": (installed.PureFtpdServer,),
    "proftpd-ftp": (installed.ProftpdServer,),
    "nginx-webdav": (installed.NginxServer, "webdav"),
    "nginx-http": (installed.NginxServer, "http"),
    "lighttpd-webdav": (installed.LighttpdServer,),
    "minio-s3": (installed.MinioServer,),
    "seaweedfs-s3": (installed.SeaweedServer,),
    "rclone-s3": (installed.RcloneS3Server,),
    "rclone-sftp": (installed.RcloneServer, "sftp"),
    "rclone-webdav": (installed.RcloneServer, "webdav"),
    "rclone-http": (installed.RcloneServer, "http"),
}
if os.environ.get("MOJETTE_SERVERS") == "installed":
    KINDS = INSTALLED
_numbers = count()


@pytest.fixture(autouse=True)
def dummy_configuration(tmp_path, monkeypatch):
    """Nothing of the user's own AWS or SSH setup may take part."""
    for name in list(os.environ):
        if name.startswith(("AWS_", "SSH_AUTH", "FSSPEC")) or name.lower().endswith("_proxy"):
            monkeypatch.delenv(name)
    own = dict.fromkeys(("HOME", "USERPROFILE"), str(tmp_path))
    own |= dict.fromkeys(("NO_PROXY", "no_proxy"), servers.HOST)
    for name, value in (servers.AWS | own).items():
        monkeypatch.setenv(name, value)
    monkeypatch.setattr("fsspec.config.conf", {})
    monkeypatch.setattr(link, "FIRST_PAUSE_SECONDS", 0.002)


@pytest.fixture(scope="session")
def server_of(tmp_path_factory):
    started = {}

    def server(kind):
        if kind not in started:
            make, *arguments = (FROM_PYPI | QUIRKY | INSTALLED)[kind]
            if kind in INSTALLED and make.program is None:
                pytest.skip(f"{kind} is not installed, or needs root")
            started[kind] = make(tmp_path_factory.mktemp(kind), *arguments).start()
        return started[kind]

    yield server
    for each in started.values():
        each.stop()


@pytest.fixture
def s3(server_of):
    return server_of("s3")


@pytest.fixture
def ssh(tmp_path):
    server = servers.SshServer(tmp_path / "ssh").start()
    yield server
    server.stop()


class Site:
    """A fresh folder or bucket on a server, behind a proxy."""

    def __init__(self, kind, server):
        (self.make, _, self.kind), self.server = kind.rpartition("-"), server
        self.name, self._proxies, self._places = f"site-{next(_numbers)}", [], []
        self.folder = server.root and server.root / self.name
        self.use_proxy()

    def use_proxy(self, **line):
        self.proxy = Proxy(self.server.port, ftp=self.kind == "ftp", **line)
        self._proxies.append(self.proxy)

    def url(self, path="", timeout=None):
        url = self.server.url(f"{self.name}/{path}", self.proxy.port)
        return url if timeout is None else servers.with_option(url, f"timeout={timeout}")

    def place(self, path="", timeout=None):
        (place,) = resolve(self.url(path, timeout))
        self._places.append(place)
        if self.kind != "http":
            place.make(parents=True)
        return place

    def close(self):
        for place in self._places:
            place.close()
        for proxy in self._proxies:
            proxy.stop()


@pytest.fixture
def site_of(server_of):
    sites = []

    def site(kind, real=None):
        """`real` is the server whose quirk `kind` copies, which `make servers` takes instead."""
        kind = real if real in KINDS else kind
        sites.append(Site(kind, server_of(kind)))
        return sites[-1]

    yield site
    for each in sites:
        each.close()


@pytest.fixture(params=[kind for kind in KINDS if not kind.endswith("http")])
def site(request, site_of):
    """Each kind of server that can be written to."""
    return site_of(request.param)


@pytest.fixture(params=[kind for kind in KINDS if kind.endswith("http")])
def web_site(request, site_of):
    return site_of(request.param)


@pytest.fixture
def bucket(site_of):
    return site_of("s3")


@pytest.fixture
def put():
    def put(place, name, data, step=700_001):
        file = place.create(name, Access())
        try:
            for start in range(0, len(data), step):
                file.write(data[start : start + step])
            file.finish()
        finally:
            file.close()

    return put


@pytest.fixture
def get():
    def get(place, name):
        source = place.source(Spot(place, name))
        try:
            return bytes(source.read(0, source.size))
        finally:
            source.close()

    return get


@pytest.fixture
def certificate(tmp_path):
    """A file with a key, and a certificate for the loopback address that it has signed itself."""
    key, now = ec.generate_private_key(ec.SECP256R1()), datetime.now(UTC)
    name = x509.Name.from_rfc4514_string("CN=test")
    address = x509.SubjectAlternativeName([x509.IPAddress(ip_address(servers.HOST))])
    day = timedelta(days=1)
    builder = x509.CertificateBuilder(name, name, key.public_key(), 1, now - day, now + day)
    signed = builder.add_extension(address, critical=False).sign(key, SHA256())
    secret = key.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption())
    (path := tmp_path / "certificate.pem").write_bytes(secret + signed.public_bytes(Encoding.PEM))
    return path
