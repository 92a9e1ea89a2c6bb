"""Real servers, each with a configuration of its own, for `make servers` and the benchmarks."""

import getpass
import json
import os
import shutil
import subprocess
import time
from contextlib import suppress

from botocore.exceptions import BotoCoreError, ClientError

from tests.backends.quirks import MOST_ENTRIES
from tests.backends.servers import (
    AWS,
    HOST,
    PASSWORD,
    Buckets,
    FtpServer,
    Process,
    SshKeys,
    WebdavServer,
    reserve_port,
)

NOBODY = 65534
KEY, SECRET = AWS["AWS_ACCESS_KEY_ID"], AWS["AWS_SECRET_ACCESS_KEY"]


def find(program):
    return shutil.which(program, path=f"{os.environ['PATH']}:/usr/sbin:/usr/local/sbin")


class OpenSshServer(SshKeys, Process):
    """sshd as the current user, with a configuration of its own."""

    program = find("sshd")

    def __init__(self, folder):
        super().__init__(folder)
        self.make_keys(folder)
        self.user, self.top = getpass.getuser(), self.root

    def command(self):
        if os.geteuid() == 0:
            os.makedirs("/run/sshd", exist_ok=True)
        settings = {
            "ListenAddress": f"{HOST}:{self.port}",
            "HostKey": self.host_key_file,
            "AuthorizedKeysFile": self.authorized,
            "AuthenticationMethods": "publickey",
            "StrictModes": "no",
            "PidFile": "none",
            "MaxStartups": 200,
            "Subsystem": "sftp internal-sftp",
        }
        (self.folder / "sshd").write_text("".join(f"{k} {v}\n" for k, v in settings.items()))
        return [self.program, "-D", "-e", "-f", self.folder / "sshd"]


class VsftpdServer(Process):
    """It has no MLSD, and one reply for a file that is absent and one that is forbidden."""

    program = find("vsftpd")

    def command(self):
        allowed = "listen run_as_launching_user anonymous_enable write_enable anon_upload_enable"
        allowed += " anon_mkdir_write_enable anon_other_write_enable"
        lines = [f"{name}=YES" for name in allowed.split()]
        lines += [f"listen_address={HOST}", f"listen_port={self.port}", "anon_umask=022"]
        (self.folder / "vsftpd").write_text("\n".join([*lines, f"anon_root={self.root}", ""]))
        return [self.program, self.folder / "vsftpd"]

    def url(self, path, port=None):
        return f"ftp://{HOST}:{port or self.port}{self.root}/{path}"


class RcloneServer(SshKeys, Process):
    """`rclone serve` for sftp, webdav or http."""

    program, user, top = find("rclone"), "me", ""

    def __init__(self, folder, scheme):
        super().__init__(folder)
        self.make_keys(folder)
        self.scheme = scheme

    def command(self):
        keys = ["--key", self.host_key_file, "--authorized-keys", self.authorized]
        login = keys if self.scheme == "sftp" else ["--user", "me", "--pass", PASSWORD]
        alone = ["--config", "", "--cache-dir", self.folder]
        if self.scheme == "http":  # The tests write straight into its folder.
            alone += ["--dir-cache-time", "0s"]
        where = [self.root, "--addr", f"{HOST}:{self.port}"]
        return [self.program, "serve", self.scheme, *where, *alone, *login]

    def url(self, path, port=None):
        if self.scheme == "sftp":
            return super().url(path, port)
        return f"{self.scheme}://me:{PASSWORD}@{HOST}:{port or self.port}/{path}"


class PureFtpdServer(FtpServer):
    """It cuts a listing at a limit, here a low one. Only root can start it."""

    program = find("pure-ftpd") if os.name == "posix" and os.geteuid() == 0 else None

    def command(self):
        users, index = self.folder / "users", self.folder / "users.pdb"
        users.write_text(f"me:{_hashed(PASSWORD)}:{NOBODY}:{NOBODY}::{self.root}/./::::::::::::\n")
        subprocess.run([find("pure-pw"), "mkdb", index, "-f", users], check=True)
        self.root.chmod(0o777)
        alone = ["-H", "-f", "none", "-g", self.folder / "pid", "-E", "-l", f"puredb:{index}"]
        limits = ["-c", 200, "-L", f"{MOST_ENTRIES}:8"]
        return [self.program, "-S", f"{HOST},{self.port}", *alone, *limits, *self.options]


class ProftpdServer(FtpServer):
    """With `AllowOverwrite off`, which is its default. Only root can start it."""

    program = find("proftpd") if os.name == "posix" and os.geteuid() == 0 else None

    def command(self):
        users = self.folder / "users"
        users.write_text(f"me:{_hashed(PASSWORD)}:0:0::{self.root}:/bin/sh\n")
        users.chmod(0o600)
        settings = {
            "DefaultAddress": HOST,
            "SocketBindTight": "on",
            "Port": self.port,
            "UseIPv6": "off",
            "UseReverseDNS": "off",
            "PidFile": self.folder / "pid",
            "ScoreboardFile": self.folder / "scoreboard",
            "DelayTable": "none",
            "WtmpLog": "off",
            "AuthOrder": "mod_auth_file.c",
            "AuthUserFile": users,
            "RootLogin": "on",
            "DefaultRoot": "~",
            "AllowOverwrite": "off",
        }
        (self.folder / "proftpd").write_text("".join(f"{k} {v}\n" for k, v in settings.items()))
        return [self.program, "-n", "-c", self.folder / "proftpd"]


class NginxServer(Process):
    """WebDAV, and index pages. Neither shows a name that starts with a dot."""

    program = find("nginx")

    def __init__(self, folder, scheme):
        super().__init__(folder)
        self.scheme = scheme

    def command(self):
        (self.folder / "users").write_text(f"me:{{PLAIN}}{PASSWORD}\n")
        kinds = ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
        (self.folder / "nginx").write_text(f"""
            load_module /usr/lib/nginx/modules/ngx_http_dav_ext_module.so;
            daemon off; master_process off; pid {self.folder}/pid; events {{}}
            http {{
                access_log off; client_max_body_size 0;
                {" ".join(f"{kind}_temp_path {self.folder}/{kind};" for kind in kinds)}
                server {{
                    listen {HOST}:{self.port}; root {self.root}; autoindex on;
                    absolute_redirect off;
                    dav_methods PUT DELETE MKCOL COPY MOVE; dav_ext_methods PROPFIND OPTIONS;
                    auth_basic me; auth_basic_user_file {self.folder}/users;
                }}
            }}""")
        return [self.program, "-e", "stderr", "-c", self.folder / "nginx"]

    def url(self, path, port=None):
        return f"{self.scheme}://me:{PASSWORD}@{HOST}:{port or self.port}/{path}"


class LighttpdServer(WebdavServer):
    program = find("lighttpd")

    def command(self):
        (self.folder / "users").write_text(f"me:{PASSWORD}\n")
        (self.folder / "lighttpd").write_text(f"""
            server.modules = ("mod_auth", "mod_authn_file", "mod_webdav")
            server.bind = "{HOST}"
            server.port = {self.port}
            server.document-root = "{self.root}"
            server.upload-dirs = ("{self.folder}")
            webdav.activate = "enable"
            auth.backend = "plain"
            auth.backend.plain.userfile = "{self.folder}/users"
            auth.require = ("" => ("method" => "basic", "realm" => "me", "require" => "valid-user"))
            """)
        return [self.program, "-D", "-f", self.folder / "lighttpd"]


class _Store(Buckets):
    """It listens some time before it can store anything."""

    def start(self):
        super().start()
        client, deadline = self.client(), time.monotonic() + 90
        while time.monotonic() < deadline:
            with suppress(BotoCoreError, ClientError):
                if not client.list_buckets().get("Buckets"):
                    client.create_bucket(Bucket="ready")
                client.put_object(Bucket="ready", Key="ready", Body=b"ready")
                return self
            time.sleep(0.2)
        self.stop()
        raise OSError(f"this server stores nothing: {self.program}")


class MinioServer(_Store):
    program = find("minio")

    def command(self):
        login = {"MINIO_ROOT_USER": KEY, "MINIO_ROOT_PASSWORD": SECRET}
        alone = {"MINIO_UPDATE": "off", "MINIO_BROWSER": "off", "HOME": str(self.folder)}
        self.environment = login | alone | {"PATH": os.environ["PATH"]}
        return [self.program, "server", "--quiet", "--address", f"{HOST}:{self.port}", self.root]


class SeaweedServer(_Store):
    """It reads a backslash in a key as a slash."""

    program = find("weed")

    def command(self):
        login = {"accessKey": KEY, "secretKey": SECRET}
        user = {"name": "me", "credentials": [login], "actions": ["Admin"]}
        (self.folder / "users").write_text(json.dumps({"identities": [user]}))
        # It would make seven volumes for each bucket, which takes seconds.
        self.environment = {"WEED_MASTER_VOLUME_GROWTH_COPY_1": "1", "HOME": str(self.folder)}
        parts = ("master", "volume", "filer")
        ports = [f"{part}.port{kind}" for part in parts for kind in ("", ".grpc")]
        settings = {
            **{name: reserve_port(self) for name in (*ports, "s3.port.grpc")},
            "ip": HOST,
            "ip.bind": HOST,
            "dir": self.root,
            "master.peers": "none",
            "master.telemetry": "false",
            "master.volumeSizeLimitMB": 64,
            "volume.max": 10_000,
            "filer.localSocket": self.folder / "filer",
            "s3": "true",
            "s3.port": self.port,
            "s3.port.iceberg": 0,
            "s3.config": self.folder / "users",
            "s3.localSocket": self.folder / "s3",
        }
        return [self.program, "server", *(f"-{name}={value}" for name, value in settings.items())]


class RcloneS3Server(_Store):
    """`rclone serve s3`, which came with rclone 1.65."""

    program = RcloneServer.program

    def command(self):
        alone = ["--config", "", "--cache-dir", self.folder, "--auth-key", f"{KEY},{SECRET}"]
        return [self.program, "serve", "s3", self.root, "--addr", f"{HOST}:{self.port}", *alone]


def _hashed(password):
    command = ["openssl", "passwd", "-6", password]
    return subprocess.check_output(command, text=True).strip()
