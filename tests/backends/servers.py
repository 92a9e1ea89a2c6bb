"""Servers from PyPI, on loopback, that can be stopped and started. The benchmarks use them too."""

import asyncio
import json
import os
import socket
import subprocess
import sys
import threading
import time
import weakref

import asyncssh

from tests.backends import quirks

HOST = "127.0.0.1"
AWS = {
    "AWS_ACCESS_KEY_ID": "dummy",
    "AWS_SECRET_ACCESS_KEY": "dummy-secret-key",
    "AWS_DEFAULT_REGION": "us-east-1",
    "AWS_EC2_METADATA_DISABLED": "true",
}
PASSWORD = "dummy-password"


def reserve_port(owner):
    """Keep a port bound while its server exists, so that nothing takes it during a restart."""
    holder = socket.socket()
    weakref.finalize(owner, holder.close)
    holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    holder.bind((HOST, 0))
    port = holder.getsockname()[1]
    if sys.platform != "linux":  # Elsewhere the server could not bind beside the holder.
        holder.close()
    return port


class Process:
    """A server in a process of its own. Each `url` can be given a proxy's port."""

    root, environment = None, None

    def __init__(self, folder=None):
        self.port = reserve_port(self)
        if folder is not None:
            self.folder, self.root = folder, folder / "served"
            self.root.mkdir(parents=True, exist_ok=True)

    def start(self):
        self.process = subprocess.Popen(
            list(map(str, self.command())),
            env=self.environment,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
        )
        while self.process.poll() is None:
            with socket.socket() as probe:
                if probe.connect_ex((HOST, self.port)) == 0:
                    return self
            time.sleep(0.02)
        raise OSError(f"this server did not start: {self.command()}")

    def stop(self):
        self.process.kill()
        self.process.wait()


class Buckets(Process):
    """A server that speaks S3."""

    @property
    def endpoint(self):
        return f"http://{HOST}:{self.port}"

    def url(self, path, port=None):
        return f"s3://{path}?endpoint=http://{HOST}:{port or self.port}"

    def client(self):
        import boto3

        keys = {name.lower(): AWS[name] for name in ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY")}
        return boto3.client("s3", "us-east-1", endpoint_url=self.endpoint, **keys)


class S3Server(Buckets):
    """moto. Starting it again finds it empty."""

    def __init__(self, page_keys=1000):
        super().__init__()
        self.environment = os.environ | {"MOTO_S3_DEFAULT_MAX_KEYS": str(page_keys)}

    def command(self):
        return [sys.executable, "-m", "moto.server", "-H", HOST, "-p", self.port]


class FtpServer(Process):
    """pyftpdlib."""

    def __init__(self, folder, *options):
        super().__init__(folder)
        self.options = options

    def command(self):
        login = ["-w", "-u", "me", "-P", PASSWORD]
        where = ["-i", HOST, "-p", self.port, "-d", self.root]
        return [sys.executable, "-m", "pyftpdlib", *where, *login, *self.options]

    def url(self, path, port=None):
        return f"ftp://me:{PASSWORD}@{HOST}:{port or self.port}/{path}"


class WebdavServer(Process):
    """WsgiDAV."""

    def command(self):
        settings = {
            "host": HOST,
            "port": self.port,
            "server_args": {"numthreads": 40, "request_queue_size": 128},
            "provider_mapping": {"/": str(self.root)},
            "http_authenticator": {"accept_basic": True, "default_to_digest": False},
            "simple_dc": {"user_mapping": {"*": {"me": {"password": PASSWORD}}}},
        }
        (self.folder / "dav.json").write_text(json.dumps(settings))
        return [sys.executable, "-m", "wsgidav.server.server_cli", "-c", self.folder / "dav.json"]

    def url(self, path, port=None):
        return f"webdav://me:{PASSWORD}@{HOST}:{port or self.port}/{path}"


class HttpServer(Process):
    """Python's own, which cannot send a range."""

    def command(self):
        return [sys.executable, "-m", "http.server", "-b", HOST, "-d", self.root, self.port]

    def url(self, path, port=None):
        return f"http://{HOST}:{port or self.port}/{path}"


class QuirkyServer(Process):
    """FTP or WebDAV, with all that quirks.py has for it."""

    def __init__(self, folder, scheme):
        super().__init__(folder)
        self.scheme = scheme

    def command(self):
        return [sys.executable, "-P", quirks.__file__, self.scheme, HOST, self.port, self.root]

    def url(self, path, port=None):
        return f"{self.scheme}://{HOST}:{port or self.port}/{path}"


class SshKeys:
    """One host key and one client key. The host is known on any port of the loopback address."""

    def make_keys(self, folder):
        self.key_file, self.known_hosts = folder / "key", folder / "known_hosts"
        self.host_key_file, self.authorized = folder / "host_key", folder / "authorized"
        host_key, key = (asyncssh.generate_private_key("ssh-ed25519") for _ in range(2))
        for path, each in ((self.key_file, key), (self.host_key_file, host_key)):
            each.write_private_key(path)
            path.chmod(0o600)
        key.write_public_key(self.authorized)
        self.known_hosts.write_text(f"{HOST} {host_key.export_public_key().decode()}")

    def url(self, path, port=None):
        options = f"key_file={self.key_file}&known_hosts={self.known_hosts}"
        return f"sftp://{self.user}@{HOST}:{port or self.port}{self.top}/{path}?{options}"


class SshServer(SshKeys):
    """Serves one folder over SFTP, to one key or one password."""

    user, top = "me", ""

    def __init__(self, folder):
        self.port, self.root = reserve_port(self), folder / "served"
        self.root.mkdir(parents=True)
        self.make_keys(folder)

    def start(self):
        self._loop, connections = asyncio.new_event_loop(), []
        self._connections = connections
        self.passwords = passwords = []
        self._thread = threading.Thread(target=self._loop.run_forever, daemon=True)
        self._thread.start()

        class Server(asyncssh.SSHServer):
            def connection_made(self, connection):
                connections.append(connection)

            def connection_requested(self, host, port, *_):
                return host == HOST

            def password_auth_supported(self):
                return True

            def validate_password(self, username, password):
                passwords.append(password)
                return password == PASSWORD

        async def listen():
            return await asyncssh.listen(
                HOST,
                self.port,
                reuse_address=True,
                server_factory=Server,
                server_host_keys=[str(self.host_key_file)],
                authorized_client_keys=str(self.authorized),
                sftp_factory=lambda channel: asyncssh.SFTPServer(channel, chroot=bytes(self.root)),
            )

        self._server = asyncio.run_coroutine_threadsafe(listen(), self._loop).result()
        return self

    def stop(self):
        async def close():
            self._server.close()
            for connection in self._connections:
                connection.abort()
            await asyncio.sleep(0.05)

        if not self._loop.is_closed():
            asyncio.run_coroutine_threadsafe(close(), self._loop).result()
            self._loop.call_soon_threadsafe(self._loop.stop)
            self._thread.join()
            self._loop.close()


def with_option(url, option):
    return f"{url}{'&' if '?' in url else '?'}{option}"
