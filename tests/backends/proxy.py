"""A loopback proxy that makes a server distant, slow or unreliable. The benchmarks use it too."""

import asyncio
import re
import socket
import threading
from contextlib import suppress
from dataclasses import dataclass

from tests.backends.servers import HOST

_REQUEST = re.compile(rb"[A-Z]{3,8} \S+ HTTP/1\.1\r\n")
_PASSIVE = re.compile(rb"(?m)^227 .*\(127,0,0,1,(\d+),(\d+)\).*\r\n")


@dataclass
class Fault:
    """What befalls a connection when the client sends bytes that match, or after so many bytes.

    The action is "cut", "silence", "lose reply" (the server does get the request), or a reply.
    """

    action: str | bytes
    pattern: bytes = b""
    after: int = 0
    times: float = 1
    hits: int = 0


def http_error(status, code="InternalError"):
    body = f"<Error><Code>{code}</Code><Message>The proxy says {code}</Message></Error>"
    head = f"HTTP/1.1 {status} {code}\r\nContent-Length: {len(body)}\r\nConnection: close"
    return f"{head}\r\n\r\n{body}".encode()


def http_reply(status, body="", *headers):
    head = [f"HTTP/1.1 {status} OK", f"Content-Length: {len(body)}", "Connection: close", *headers]
    return "\r\n".join([*head, "", body]).encode()


class Proxy:
    """`rate` is in bytes a second each way, for all connections together.

    `rewrite` may be set to a function, which changes the head of each HTTP request.
    """

    def __init__(self, target, round_trip=0.0, rate=None, *, ftp=False, tls=None):
        self.round_trip, self.rate, self._ftp = round_trip, rate, ftp
        self.faults, self._tls, self.rewrite = [], tls, None
        self.reset()
        self._free_at, self._servers, self._tasks = {True: 0.0, False: 0.0}, [], set()
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever, daemon=True)
        self._thread.start()
        self.port = asyncio.run_coroutine_threadsafe(self._listen(target), self._loop).result()

    def reset(self):
        self.requests, self.sent, self.received, self.connections = [], 0, 0, 0

    def fail(self, *arguments, **options):
        """Add a Fault, whose `after` counts from now."""
        self.faults.append(fault := Fault(*arguments, **options))
        fault.after += fault.after and self.sent + self.received
        return fault

    def stop(self):
        async def stop():
            for server in self._servers:
                server.close()
            for task in self._tasks:
                task.cancel()
            await asyncio.gather(*self._tasks, return_exceptions=True)

        if not self._loop.is_closed():
            asyncio.run_coroutine_threadsafe(stop(), self._loop).result()
            self._loop.call_soon_threadsafe(self._loop.stop)
            self._thread.join()
            self._loop.close()

    async def _listen(self, target):
        def accept(*client):
            self._tasks.add(task := asyncio.ensure_future(self._serve(client, target)))
            task.add_done_callback(self._tasks.discard)

        listener = socket.socket()
        if not self.round_trip:
            # Nagle's algorithm would hold the second part of a reply for 40 ms.
            listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        if self.rate:
            # A real line holds little. A large buffer here would hide progress from the client.
            listener.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, int(self.rate / 50))
        listener.bind((HOST, 0))
        limit = int(self.rate / 100) if self.rate else 1 << 20
        server = await asyncio.start_server(
            accept, sock=listener, limit=limit, backlog=512, ssl=self._tls
        )
        self._servers.append(server)
        return listener.getsockname()[1]

    async def _serve(self, client, target):
        self.connections += 1
        writers, tasks, state = [client[1]], [], {}
        try:
            await asyncio.sleep(self.round_trip)  # TCP's handshake
            server = await asyncio.open_connection(HOST, target, limit=1 << 20)
            writers.append(server[1])
            for up, reader, writer in ((True, client[0], server[1]), (False, server[0], client[1])):
                line = asyncio.Queue(64)
                tasks.append(asyncio.ensure_future(self._take(up, reader, line, state, client)))
                tasks.append(asyncio.ensure_future(self._deliver(line, writer)))
            await asyncio.gather(*tasks)
        except OSError:
            for writer in writers:
                writer.transport.abort()
        finally:
            for task in tasks:
                task.cancel()
            for writer in writers:
                writer.close()
            await asyncio.gather(*tasks, return_exceptions=True)

    async def _take(self, up, reader, line, state, client):
        while True:
            data = await reader.read(
                int(min(self.rate / 100, 256 << 10)) if self.rate else 256 << 10
            )
            self.sent, self.received = (
                self.sent + len(data) * up,
                self.received + len(data) * (not up),
            )
            if up and _REQUEST.match(data):
                head, gap, body = data.partition(b"\r\n\r\n")
                self.requests.append(head.decode("latin-1"))
                if self.rewrite is not None:
                    data = self.rewrite(self.requests[-1]).encode("latin-1") + gap + body
            action = state.get("action") or self._action(up, data)
            if isinstance(action, bytes):
                client[1].write(action)
                client[1].write_eof()
                while await reader.read(1 << 20):
                    pass
            if action:
                state["action"] = action
            if action == "silence":
                await asyncio.Event().wait()
            if action and (action != "lose reply" or not up):
                raise ConnectionError
            if self._ftp and not up and (match := _PASSIVE.search(data)):
                port = await self._listen(int(match[1]) * 256 + int(match[2]))
                data = _PASSIVE.sub(b"227 OK (127,0,0,1,%d,%d)\r\n" % divmod(port, 256), data)
            if self.rate:
                self._free_at[up] = (
                    max(self._free_at[up], self._loop.time()) + len(data) / self.rate
                )
                await asyncio.sleep(self._free_at[up] - self._loop.time())
            await line.put((self._loop.time() + self.round_trip / 2, data))
            if not data:
                return

    async def _deliver(self, line, writer):
        while True:
            due, data = await line.get()
            if due > self._loop.time():
                await asyncio.sleep(due - self._loop.time())
            if not data:
                with suppress(OSError):
                    (writer.write_eof if writer.can_write_eof() else writer.close)()
                return
            writer.write(data)
            await writer.drain()

    def _action(self, up, data):
        for fault in self.faults:
            if fault.after:
                due = self.sent + self.received >= fault.after
            else:
                due = up and re.match(fault.pattern, data)
            if data and due and fault.hits < fault.times:
                fault.hits += 1
                return fault.action
        return None
