"""The web application, its access rules, and the server that runs it on the service's event loop."""

import asyncio
import hmac
import mimetypes
import socket
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, contextmanager
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

import uvicorn
from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.responses import JSONResponse, PlainTextResponse
from fastapi.staticfiles import StaticFiles
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest
from starlette.datastructures import Headers, MutableHeaders
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from streamsvc.errors import INPUT_ERRORS
from streamsvc.service.listening import is_loopback
from streamsvc.service.service import Service
from streamsvc.store.reader import UnknownRun
from streamsvc.transport.address import secret
from streamsvc.web import air, air_files, air_layer, api, metrics, operations, studies, vehicles
from streamsvc.web.figures import along
from streamsvc.web.figures import routes as figures
from streamsvc.web.models import Refusal

MOST_BODY_BYTES = 1 << 16
_GUARDED = ("/api/", "/metrics")  # the dashboard's own files and the probes hold no data
_CONTENT_POLICY = "default-src 'self'; img-src 'self' data:; base-uri 'none'; frame-ancestors 'none'"
_HEADERS = {
    "Content-Security-Policy": _CONTENT_POLICY,
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
}


class Gate:
    """Who may make which request."""

    def __init__(self, app: ASGIApp, token: str | None, host: str) -> None:
        self._app, self._token, self._local = app, token, is_loopback(host)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                for name, value in _HEADERS.items():
                    MutableHeaders(scope=message).setdefault(name, value)
            await send(message)

        answer = self._app
        if refusal := self._refusal(scope, Headers(scope=scope)):
            status, cause = refusal
            answer = JSONResponse(
                {"detail": cause}, status, {"WWW-Authenticate": "Bearer"} if status == 401 else None
            )
        await answer(scope, receive, send_with_headers)

    def _refusal(self, scope: Scope, headers: Headers) -> tuple[int, str] | None:
        host = headers.get("host", "")
        # Another site can point a name of its own at 127.0.0.1, and so become our origin.
        if self._local and not self._token and not is_loopback(_host_name(host)):
            return 403, "without STREAMSVC_HTTP_TOKEN, the service answers only as localhost"
        if self._token and scope["path"].startswith(_GUARDED):
            given = headers.get("authorization", "").partition(" ")[2]
            if not hmac.compare_digest(given.encode("latin-1"), self._token.encode()):
                return 401, "send the token as 'Authorization: Bearer TOKEN'"
        if scope["method"] in ("GET", "HEAD"):
            return None
        if "origin" in headers and headers["origin"].partition("://")[2] != host:
            return 403, "a page from another origin cannot change anything"
        if "transfer-encoding" in headers or int(headers.get("content-length", 0)) > MOST_BODY_BYTES:
            return 413, f"a request needs a Content-Length of at most {MOST_BODY_BYTES:,}"
        return None


def _host_name(host: str) -> str:
    try:
        return urlsplit(f"//{host}").hostname or "localhost"
    except ValueError:
        return host


_REFUSALS = {
    401: "The token is missing or wrong.",
    404: "There is no such run or vehicle.",
    422: "A parameter is wrong.",
    503: "The service is starting, or cannot use its store.",
}


def _add_api(app: FastAPI) -> None:
    for router in (
        *api.ROUTERS,
        vehicles.router,
        figures.router,
        along.router,
        air.router,
        air_layer.router,
        air_files.router,
        studies.router,
        operations.router,
    ):
        app.include_router(
            router,
            prefix="/api/v1",
            responses={code: {"model": Refusal, "description": text} for code, text in _REFUSALS.items()},
            generate_unique_id_function=lambda route: route.name,
        )
    for kind in INPUT_ERRORS:
        app.add_exception_handler(kind, _refusal)
    app.exception_handler(RequestValidationError)(_wrong_parameters)


def _refusal(request: Request, error: Exception) -> Response:
    return JSONResponse({"detail": str(error)}, 404 if isinstance(error, UnknownRun) else 422)


def _wrong_parameters(request: Request, error: RequestValidationError) -> Response:
    causes = "; ".join(f"{each['loc'][-1]}: {each['msg']}" for each in error.errors())
    return JSONResponse({"detail": causes}, 422)


FOLDER = Path(__file__).with_name("static")


class _Revalidated(StaticFiles):
    """Or a browser would mix the modules of two releases."""

    def file_response(self, *arguments: Any, **options: Any) -> Response:
        response = super().file_response(*arguments, **options)
        response.headers["Cache-Control"] = "no-cache"
        return response


def _add_dashboard(app: FastAPI) -> None:
    """Its files hold no data; the page gets that from the API."""
    mimetypes.add_type("text/javascript", ".js")  # Windows may say text/plain, which browsers refuse to run
    files = _Revalidated(directory=FOLDER)
    app.mount("/static", files)

    @app.api_route("/", methods=["GET", "HEAD"], include_in_schema=False)
    async def page(request: Request) -> Response:
        return await files.get_response("index.html", request.scope)


def application(service: Service) -> FastAPI:
    # FastAPI's own documentation pages load scripts from the internet.
    app = FastAPI(
        title="streamsvc", version="1", openapi_url="/api/v1/openapi.json", docs_url=None, redoc_url=None
    )
    app.state.service, app.state.surface_turns = service, air_layer.Turns()
    registry = metrics.registry(service)

    @app.get("/healthz", response_class=PlainTextResponse, tags=["operation"])
    async def healthz() -> str:
        """200 while the process runs."""
        return "ok\n"

    @app.get("/readyz", response_class=PlainTextResponse, tags=["operation"])
    async def readyz() -> Response:
        """200 while samples are accepted, or else 503 with the reason."""
        return PlainTextResponse(f"{service.trouble or 'ready'}\n", 503 if service.trouble else 200)

    @app.get("/metrics", response_class=PlainTextResponse, tags=["operation"])
    def prometheus_metrics() -> Response:
        """For Prometheus."""
        return Response(generate_latest(registry), media_type=CONTENT_TYPE_LATEST)

    _add_api(app)
    _add_dashboard(app)
    app.add_middleware(Gate, token=secret("HTTP_TOKEN"), host=service.config.host)
    return app


class _Server(uvicorn.Server):
    @contextmanager
    def capture_signals(self) -> Iterator[None]:
        yield  # the service decides when to stop


@asynccontextmanager
async def web_server(service: Service, listener: socket.socket) -> AsyncIterator[None]:
    server = _Server(
        uvicorn.Config(
            application(service),
            log_config=None,
            access_log=False,
            lifespan="off",
            ws="none",
            server_header=False,
            timeout_graceful_shutdown=1,
            ssl_certfile=service.config.tls_cert,
            ssl_keyfile=service.config.tls_key,
        )
    )
    serving = asyncio.create_task(server.serve([listener]))
    try:
        yield
    finally:
        server.should_exit = True
        await serving
