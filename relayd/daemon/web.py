"""/metrics, /healthz and /status. It shares the data loop, so all that a client can ask is bounded."""

import asyncio
import json
import socket
from collections.abc import Awaitable, Callable
from contextlib import suppress

from relayd.daemon import metrics
from relayd.daemon.snapshot import Snapshot

MAX_CONNECTIONS = 32  # one more closes the oldest, so idle connections cannot lock a scraper out
_TIMEOUT = 5.0
_REQUEST_BYTES = 8192
_REST = 20  # after an answer, the next waits this many times as long as it took, up to _LONGEST_REST
_LONGEST_REST = 0.1
_TEXT = "text/plain; charset=utf-8"


class WebServer:
    def __init__(self, snapshot: Callable[[], Awaitable[Snapshot]]) -> None:
        self._snapshot = snapshot
        self._connections: dict[asyncio.StreamWriter, None] = {}
        self._turn = asyncio.Lock()
        self._rested_at = 0.0

    async def start(self, sock: socket.socket) -> asyncio.Server:
        return await asyncio.start_server(self._serve, sock=sock, limit=_REQUEST_BYTES)

    async def _serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        if len(self._connections) >= MAX_CONNECTIONS:
            self._close(next(iter(self._connections)))
        self._connections[writer] = None
        errors = OSError, EOFError, asyncio.LimitOverrunError, asyncio.CancelledError
        try:
            with suppress(*errors):
                async with asyncio.timeout(_TIMEOUT):
                    await self._exchange(reader, writer)
        finally:
            self._close(writer)

    async def _exchange(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        method, _, rest = (await reader.readuntil(b"\r\n\r\n")).partition(b" ")
        path = rest.partition(b" ")[0].partition(b"?")[0]
        loop = asyncio.get_running_loop()
        async with self._turn:
            if writer.is_closing():
                return
            await asyncio.sleep(self._rested_at - loop.time())
            started = loop.time()
            status, kind, body = await self._answer(method, path)
            self._rested_at = loop.time() + min(_REST * (loop.time() - started), _LONGEST_REST)
        head = (
            f"HTTP/1.1 {status}\r\nContent-Type: {kind}\r\nContent-Length: {len(body)}\r\nConnection: close"
        )
        writer.write(f"{head}\r\n\r\n".encode() + (b"" if method == b"HEAD" else body))
        writer.close()
        await writer.wait_closed()

    async def _answer(self, method: bytes, path: bytes) -> tuple[str, str, bytes]:
        if method not in (b"GET", b"HEAD"):
            return "405 Method Not Allowed", _TEXT, b"use GET\n"
        if path not in (b"/metrics", b"/status", b"/healthz"):
            return "404 Not Found", _TEXT, b"try /metrics, /status or /healthz\n"
        try:
            snapshot = await self._snapshot()
        except (TimeoutError, ConnectionError):
            return "503 Service Unavailable", _TEXT, b"a worker is not answering\n"
        if path == b"/metrics":
            return "200 OK", metrics.CONTENT_TYPE, metrics.render(snapshot)
        if path == b"/status":
            return "200 OK", "application/json", json.dumps(snapshot).encode()
        return "200 OK", _TEXT, b"ok\n"

    def _close(self, writer: asyncio.StreamWriter) -> None:
        self._connections.pop(writer, None)
        writer.transport.abort()
