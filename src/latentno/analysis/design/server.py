"""The web server of the explorer. It answers only pages that it has served itself."""

import importlib.resources
import json
import sys
from collections.abc import Callable, Mapping
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from typing import Any

from latentno.errors import ComputationError, InputError

# From the JSON of a request to that of the answer, or to the bytes of a file.
Action = Callable[[Any], Mapping[str, Any] | bytes]

MAX_REQUEST_BYTES = 2**22
_LOOPBACK = "127.0.0.1"
_PAGE = Path(__file__).with_name("page")
_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript"}
# Plotly styles its charts inline.
_POLICY = (
    "default-src 'none'; script-src 'self'; style-src 'self' 'unsafe-inline'; "
    "img-src data: blob:; connect-src 'self'; frame-ancestors 'none'; base-uri 'none'"
)


def _files() -> dict[str, tuple[str, bytes]]:
    """All that is served, by path. No request reaches the disk."""
    plotly = importlib.resources.files("plotly") / "package_data" / "plotly.min.js"
    files = {
        f"/{path.name}": (_TYPES[path.suffix], path.read_bytes())
        for path in _PAGE.iterdir()
        if path.suffix in _TYPES
    }
    files["/"] = files.pop("/explorer.html")
    return files | {"/plotly.js": (_TYPES[".js"], plotly.read_bytes())}


class PageServer(ThreadingHTTPServer):
    """Serves the page's files on loopback, and runs an action for each POST to its name."""

    def __init__(self, actions: Mapping[str, Action], port: int) -> None:
        if not 0 <= port < 2**16:
            raise InputError(f"the port must be from 0 to 65535; got {port}.")
        self.actions, self.files = actions, _files()
        try:
            super().__init__((_LOOPBACK, port), _Handler)
        except OSError as error:
            raise InputError(
                f"port {port} cannot be used ({error.strerror}). Choose another, or leave it out."
            ) from None
        self.url = f"http://{_LOOPBACK}:{self.server_port}/"
        ports = [f":{self.server_port}", *[""] * (self.server_port == 80)]
        self.hosts = {name + port for name in (_LOOPBACK, "localhost") for port in ports}

    def handle_error(self, request: Any, client_address: Any) -> None:
        """A browser that goes away in mid-answer is no error."""
        if not isinstance(sys.exception(), ConnectionError):
            super().handle_error(request, client_address)


class _Handler(BaseHTTPRequestHandler):
    """One connection."""

    server: PageServer
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True
    timeout = 60

    def do_GET(self) -> None:
        if self._is_foreign():
            return
        if found := self.server.files.get(self.path.partition("?")[0]):
            self._send(HTTPStatus.OK, f"{found[0]}; charset=utf-8", found[1])
        else:
            self._refuse(HTTPStatus.NOT_FOUND, "there is no such page.")

    def do_POST(self) -> None:
        if self._is_foreign():
            return
        length = self.headers.get("Content-Length", "")
        if (action := self.server.actions.get(self.path.removeprefix("/"))) is None:
            self._refuse(HTTPStatus.NOT_FOUND, "there is no such action.")
        elif self.headers.get_content_type() != "application/json":
            self._refuse(HTTPStatus.UNSUPPORTED_MEDIA_TYPE, "send JSON.")
        elif not (length.isascii() and length.isdigit()):
            self._refuse(HTTPStatus.LENGTH_REQUIRED, "state the length of the request.")
        elif len(length) > 9 or int(length) > MAX_REQUEST_BYTES:
            limit = f"a request may hold at most {MAX_REQUEST_BYTES:,} bytes."
            self._refuse(HTTPStatus.REQUEST_ENTITY_TOO_LARGE, limit)
        else:
            self._run(action, self.rfile.read(int(length)))

    def _run(self, action: Action, body: bytes) -> None:
        try:
            request = json.loads(body)
        except (ValueError, RecursionError):
            request = None
        try:
            if not isinstance(request, dict):
                raise InputError("send one JSON object.")
            answer = action(request)
        except InputError as error:
            self._refuse(HTTPStatus.BAD_REQUEST, str(error))
        except ComputationError as error:
            self._refuse(HTTPStatus.UNPROCESSABLE_ENTITY, str(error))
        except Exception:
            self._refuse(HTTPStatus.INTERNAL_SERVER_ERROR, "latentno failed. See its terminal.")
            raise
        else:
            if isinstance(answer, bytes):
                self._send(HTTPStatus.OK, "application/octet-stream", answer)
            else:
                self._send(HTTPStatus.OK, "application/json", json.dumps(answer).encode())

    def _is_foreign(self) -> bool:
        """Refuse another host's name for this address, and a request from another site's page."""
        host = self.headers.get("Host", "").lower()
        own = f"http://{host}"
        is_foreign = host not in self.server.hosts or self.headers.get("Origin", own) != own
        if is_foreign:
            self._refuse(HTTPStatus.FORBIDDEN, f"this page is served at {self.server.url} only.")
        return is_foreign

    def _refuse(self, status: HTTPStatus, message: str) -> None:
        # The body of the request may be unread, so the connection cannot be used again.
        self.close_connection = True
        self._send(status, "application/json", json.dumps({"error": message}).encode())

    def _send(self, status: HTTPStatus, kind: str, content: bytes) -> None:
        self.send_response(status)
        headers = {
            "Content-Type": kind,
            "Content-Length": str(len(content)),
            "Content-Security-Policy": _POLICY,
            "Cross-Origin-Resource-Policy": "same-origin",
            "X-Content-Type-Options": "nosniff",
            "Cache-Control": "no-store",
        }
        if self.close_connection:
            headers["Connection"] = "close"
        for name, value in headers.items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(content)

    def log_message(self, format: str, *args: Any) -> None:
        """A line for each move of a slider would help nobody."""
