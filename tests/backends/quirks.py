"""pyftpdlib and WsgiDAV, with the quirks of other servers. Run as: ftp|webdav HOST PORT FOLDER."""

import os
import sys
from xml.etree import ElementTree

MOST_ENTRIES = 20


def serve_ftp(address, folder):
    from pyftpdlib.authorizers import DummyAuthorizer
    from pyftpdlib.handlers import FTPHandler
    from pyftpdlib.servers import FTPServer

    class Handler(FTPHandler):
        authorizer, cut, withheld = DummyAuthorizer(), False, None

        def ftp_MLSD(self, path):
            """Pure-FTPd stops at a limit, and says so only in the reply."""
            names = sorted(os.listdir(path))
            self.cut = len(names) > MOST_ENTRIES
            lines = self.fs.format_mlsx(path, names[:MOST_ENTRIES], "", ["type", "size"])
            self.push_dtp_data(b"".join(lines), cmd="MLSD")

        def respond(self, reply, **options):
            if reply.startswith("226") and self.cut:
                reply, self.cut = f"226 Output truncated to {MOST_ENTRIES} matches", False
            if reply.startswith("426") and self.withheld is None:
                # Over TLS, Pure-FTPd can miss that a reader has gone, until it is told.
                self.withheld = reply
            else:
                super().respond(reply, **options)

        def ftp_ABOR(self, line):
            if self.withheld:
                super().respond(self.withheld)
            self.withheld = ""
            super().ftp_ABOR(line)
            self.withheld = None

        def ftp_RNTO(self, path):
            """ProFTPD, by default, overwrites nothing."""
            if os.path.exists(path):
                return self.respond("550 Rename permission denied")
            return super().ftp_RNTO(path)

        def ftp_STOR(self, path, mode="w"):
            if os.path.exists(path):
                return self.respond("550 Overwrite permission denied")
            return super().ftp_STOR(path, mode)

    Handler.authorizer.add_anonymous(folder, perm="elradfmw")
    FTPServer(address, Handler).serve_forever()


def serve_webdav(address, folder):
    from cheroot.wsgi import Server
    from wsgidav.wsgidav_app import WsgiDAVApp

    anyone = {"user_mapping": {"*": True}}
    dav = WsgiDAVApp({"provider_mapping": {"/": folder}, "simple_dc": anyone, "verbose": 0})

    def application(environ, start_response):
        if environ["PATH_INFO"].endswith((".part", ".filepart")):
            # Nextcloud keeps these endings for itself.
            start_response("400 Bad Request", [("Connection", "close")])
            return []
        if environ.get("HTTP_TRANSFER_ENCODING") == "chunked":
            # FastCGI passes on no body whose length is not known.
            environ["wsgi.input"].read()
        if environ["REQUEST_METHOD"] == "PROPFIND" and environ["HTTP_DEPTH"] == "1":
            return without_dot_files(environ, start_response)
        return dav(environ, start_response)

    def without_dot_files(environ, start_response):
        """As nginx lists a folder."""
        said = []
        body = b"".join(dav(environ, lambda status, *_: said.append(status)))
        if said[0].startswith("207"):
            listing = ElementTree.fromstring(body)
            for entry in list(listing)[1:]:
                if entry.findtext("{DAV:}href").rstrip("/").rpartition("/")[2].startswith("."):
                    listing.remove(entry)
            body = ElementTree.tostring(listing)
        start_response(said[0], [("Content-Length", str(len(body)))])
        return [body]

    Server(address, application, numthreads=40, request_queue_size=128).start()


if __name__ == "__main__":
    kind, host, port, root = sys.argv[1:]
    {"ftp": serve_ftp, "webdav": serve_webdav}[kind]((host, int(port)), root)
