"""The live page's web server: on loopback, and only for whoever has its token."""

import asyncio
import contextlib
import json
import os
import re
import secrets
from collections.abc import AsyncIterator, Awaitable, Callable
from typing import Any

from aiohttp import web
from aiohttp.typedefs import Handler

from genroutd.errors import GenroutdError, InputError
from genroutd.view.history import to_json
from genroutd.view.live.controls import Controls, text_of
from genroutd.view.live.testbed import Testbed
from genroutd.view.live.watcher import Source, Watcher
from genroutd.view.page import build_page

LOOPBACK = "127.0.0.1"
MAX_REQUEST_BYTES = 16_384
MOST_AT_ONCE = 32
# Any port, since `ssh -L` may change it. Another site's name fails here, wherever it resolves to.
_OUR_HOST = re.compile(r"(127\.0\.0\.1|localhost|\[::1\])(:[0-9]{1,5})?", re.IGNORECASE)
_HEADERS = {
    "Cache-Control": "no-store",
    "Cross-Origin-Opener-Policy": "same-origin",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "no-referrer",
    "X-Content-Type-Options": "nosniff",
}


class _Site:
    def __init__(self, watcher: Watcher, controls: Controls | None) -> None:
        self.token = secrets.token_urlsafe(24)
        self._watcher = watcher
        scheme = watcher.scorer.settings.scheme
        about = {"title": watcher.source.title, "scheme": scheme, "is_testbed": bool(controls)}
        self._page = build_page(to_json({"about": about}), live=True)
        self._room = asyncio.Semaphore(MOST_AT_ONCE)
        self._actions: dict[str, Callable[[dict[str, Any]], Awaitable[object]]] = {
            "probe": lambda r: watcher.probe(text_of(r, "source"), text_of(r, "target")),
        }
        if controls:
            self._actions |= {
                "link": controls.link,
                "node": controls.node,
                "afresh": controls.afresh,
            }

    def application(self) -> web.Application:
        application = web.Application(middlewares=[self._guard], client_max_size=MAX_REQUEST_BYTES)
        application.router.add_get("/", self._show)
        application.router.add_get("/frames", self._frames)
        application.router.add_post(f"/{{action:{'|'.join(self._actions)}}}", self._act)
        application.on_response_prepare.append(self._add_headers)
        return application

    @web.middleware
    async def _guard(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        if refusal := self._refusal(request):
            return web.Response(status=403, text=refusal)
        if self._room.locked():
            return web.Response(status=429, text=f"{MOST_AT_ONCE} requests are under way already")
        try:
            async with self._room:
                return await handler(request)
        except GenroutdError as error:
            status = 400 if isinstance(error, InputError) else 409
            return web.Response(status=status, text=str(error).encode(errors="replace").decode())

    def _refusal(self, request: web.Request) -> str | None:
        host = request.headers.get("Host", "")
        if not _OUR_HOST.fullmatch(host):
            return f"this page is served only as {LOOPBACK} or localhost"
        if request.headers.get("Origin", f"http://{host}") != f"http://{host}":
            return "another site may not use this page"
        # No form or link can set a header, so a token in an address opens the page and no more.
        given = request.headers.get("Authorization", "").removeprefix("Bearer ")
        if request.path == "/":
            given = request.query.get("token", "")
        if not (given.isascii() and secrets.compare_digest(given, self.token)):
            return "wrong token: open the whole address that genroutd printed"
        return None

    async def _add_headers(self, _: web.Request, response: web.StreamResponse) -> None:
        response.headers.update(_HEADERS)
        response.headers["Content-Security-Policy"] = f"{self._page.policy}; frame-ancestors 'none'"

    async def _show(self, _: web.Request) -> web.Response:
        return web.Response(text=self._page.html, content_type="text/html")

    async def _frames(self, request: web.Request) -> web.Response:
        after = request.query.get("after", "-1")
        if not re.fullmatch(r"-?[0-9]{1,12}", after):
            raise InputError("after must be a frame's number")
        self._watcher.want(request.query.get("node"))
        if self._watcher.problem:
            raise GenroutdError(self._watcher.problem)
        return web.json_response(text=self._watcher.history.since(int(after)))

    async def _act(self, request: web.Request) -> web.Response:
        try:
            fields = json.loads(await request.read())
        except (ValueError, RecursionError):
            fields = None
        if not isinstance(fields, dict):
            raise InputError("the request must be a JSON object")
        result = await self._actions[request.match_info["action"]](fields)
        return web.json_response(text=to_json(result))


@contextlib.asynccontextmanager
async def serving(source: Source, port: int = 0) -> AsyncIterator[str]:
    """Serve the page, and give its address, token included. Port 0 is any that is free."""
    watcher = await Watcher.attach(source)
    controls = Controls(watcher, source.lab) if isinstance(source, Testbed) else None
    site = _Site(watcher, controls)
    runner = web.AppRunner(site.application(), access_log=None, shutdown_timeout=0.5)
    await runner.setup()
    watching = asyncio.create_task(watcher.run())
    try:
        try:
            await web.TCPSite(runner, LOOPBACK, port).start()
        except OSError as error:
            raise GenroutdError(f"port {port}: {os.strerror(error.errno or 0)}") from None
        yield f"http://{LOOPBACK}:{runner.addresses[0][1]}/?token={site.token}"
    finally:
        watching.cancel()
        if controls:
            await controls.close()
        await runner.cleanup()
        with contextlib.suppress(asyncio.CancelledError):
            await watching
