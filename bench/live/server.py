"""The page and its websocket, on 127.0.0.1. Each request needs the token, and our own Host."""

import asyncio
import base64
import hashlib
import logging
import secrets
import socket
import threading
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager, suppress
from importlib import resources

from aiohttp import WSMsgType, web

from ...dsp.errors import InputError
from .board import Board

HOST = "127.0.0.1"
_MOST_BYTES = 4096  # in a page's message
_QUIET_S = 0.5  # a page is sent something this often, so that each knows that the other lives
_LAST_WORD_S = 1.0

Hear = Callable[[str], bool]
Handler = Callable[[web.Request], Awaitable[web.StreamResponse]]


def _page() -> tuple[str, str, str]:
    """Return the page with its script and style in it, and the digest of each of those."""

    def read(*names: str) -> str:
        folder = resources.files(__package__)
        return "\n".join(folder.joinpath(name).read_text("utf-8") for name in names)

    def digest(text: str) -> str:
        return f"'sha256-{base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()}'"

    script, style = read("plots.js", "page.js"), read("page.css")
    html = read("page.html").replace("/* style */", style).replace("/* script */", script)
    return html, digest(script), digest(style)


class _Site:
    """Lives in the server's own thread."""

    def __init__(self, board: Board, hear: Hear, port: int, token: str) -> None:
        self._board, self._hear, self._token = board, hear, token.encode()
        self._hosts = {f"{HOST}:{port}", f"localhost:{port}"}
        self._html, script, style = _page()
        sockets = " ".join(f"ws://{host}" for host in sorted(self._hosts))
        self._headers = {
            "Content-Security-Policy": (
                f"default-src 'none'; script-src {script}; style-src {style}; img-src data:; "
                f"connect-src {sockets}; base-uri 'none'; form-action 'none'; "
                "frame-ancestors 'none'"
            ),
            "Referrer-Policy": "no-referrer",
            "Cache-Control": "no-store",
            "X-Content-Type-Options": "nosniff",
            "Cross-Origin-Opener-Policy": "same-origin",
            "Cross-Origin-Resource-Policy": "same-origin",
        }
        self._pages: dict[web.WebSocketResponse, asyncio.Event] = {}

    def application(self) -> web.Application:
        @web.middleware
        async def admit(request: web.Request, handler: Handler) -> web.StreamResponse:
            if refusal := self._refusal(request):
                return web.Response(status=403, text=refusal)
            return await handler(request)

        async def add_headers(_: web.Request, response: web.StreamResponse) -> None:
            response.headers.update(self._headers)

        app = web.Application(middlewares=[admit], client_max_size=_MOST_BYTES)
        app.on_response_prepare.append(add_headers)
        app.add_routes([web.get("/", self._index), web.get("/socket", self._socket)])
        return app

    def _refusal(self, request: web.Request) -> str:
        host = request.headers.get("Host", "").lower()
        if host not in self._hosts:  # another site's name may have been pointed at this address
            return "The Host is not this server's.\n"
        if any(origin != f"http://{host}" for origin in request.headers.getall("Origin", ())):
            return "The request comes from another site.\n"
        given = request.query.get("token", "").encode(errors="replace")
        if not secrets.compare_digest(given, self._token):
            return "Open the whole address that `ampbench live` printed, with its token.\n"
        return ""

    async def _index(self, _: web.Request) -> web.Response:
        return web.Response(text=self._html, content_type="text/html")

    async def _socket(self, request: web.Request) -> web.WebSocketResponse:
        page = web.WebSocketResponse(max_msg_size=_MOST_BYTES, compress=False)
        await page.prepare(request)
        seen, self._pages[page] = asyncio.Event(), asyncio.Event()
        sender = asyncio.create_task(self._keep_shown(page, self._pages[page], seen))
        try:
            async for message in page:
                if message.type is WSMsgType.TEXT and self._hear(message.data):
                    seen.set()
        finally:
            sender.cancel()
            del self._pages[page]
        return page

    async def _keep_shown(
        self, page: web.WebSocketResponse, changed: asyncio.Event, seen: asyncio.Event
    ) -> None:
        """Send what has changed, and no more until the page has seen it. A slow page skips."""
        shown: dict[str, str] = {}
        with suppress(ConnectionError):
            while True:
                changed.clear()
                seen.clear()
                parts = self._board.parts()
                await page.send_str(_news(parts, shown))
                shown = parts
                await seen.wait()
                with suppress(TimeoutError):
                    async with asyncio.timeout(_QUIET_S):
                        await changed.wait()

    def wake(self) -> None:
        for changed in self._pages.values():
            changed.set()

    async def say_last_word(self) -> None:
        """Tell each page how it ended, whether or not it has kept up."""

        async def tell(page: web.WebSocketResponse) -> None:
            with suppress(ConnectionError, TimeoutError):
                async with asyncio.timeout(_LAST_WORD_S):
                    await page.send_str(_news(self._board.parts(), {}))
                    await page.close()

        await asyncio.gather(*map(tell, list(self._pages)))


def _news(parts: dict[str, str], shown: dict[str, str]) -> str:
    changed = (f'"{name}":{text}' for name, text in parts.items() if shown.get(name) is not text)
    return "{" + ",".join(changed) + "}"


@contextmanager
def serving(board: Board, hear: Hear, port: int) -> Iterator[str]:
    """Serve from a thread, and yield the page's address. Port 0 is any that is free."""
    try:
        listener = socket.create_server((HOST, port))
    except OSError as error:
        cause = (error.strerror or str(error)).partition(" (")[0]
        raise InputError(f"Port {port} cannot be used: {cause}. Give another --port.") from error
    port, token = listener.getsockname()[1], secrets.token_urlsafe(32)
    site, loop = _Site(board, hear, port, token), asyncio.new_event_loop()
    silent = logging.Logger(__name__, logging.CRITICAL + 1)  # a logged request would show the token
    runner = web.AppRunner(
        site.application(), access_log=None, logger=silent, shutdown_timeout=_LAST_WORD_S
    )

    async def start() -> None:
        await runner.setup()
        await web.SockSite(runner, listener).start()

    async def stop() -> None:
        await site.say_last_word()
        await runner.cleanup()

    def wake() -> None:
        with suppress(RuntimeError):  # the loop has been closed
            loop.call_soon_threadsafe(site.wake)

    thread = threading.Thread(target=loop.run_forever, daemon=True)
    thread.start()
    try:
        asyncio.run_coroutine_threadsafe(start(), loop).result()
        board.on_change = wake
        yield f"http://{HOST}:{port}/?token={token}"
    finally:
        with suppress(TimeoutError):
            asyncio.run_coroutine_threadsafe(stop(), loop).result(4 * _LAST_WORD_S)
        loop.call_soon_threadsafe(loop.stop)
        thread.join()
        loop.close()
        listener.close()
