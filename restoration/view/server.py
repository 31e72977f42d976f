"""The page's server. It listens on loopback, and answers only requests that carry its token."""

import contextlib
import hmac
import json
import math
import re
import secrets
import shutil
import signal
import tempfile
import threading
import webbrowser
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from typing import Any
from urllib.parse import parse_qsl, quote, urlsplit

from restoration.errors import InputError, printable
from restoration.view.photo import Box
from restoration.view.session import Session
from restoration.view.uploads import receive

_HERE = Path(__file__).parent
_POLICY = (
    "default-src 'none'; script-src 'nonce-{0}'; style-src 'nonce-{0}'; img-src 'self' data:; connect-src 'self'; "
    "base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
)


class Server(ThreadingHTTPServer):
    def __init__(self, port: int, session: Session) -> None:
        super().__init__(("127.0.0.1", port), _Handler)
        self.session, self.token, self.nonce = session, secrets.token_urlsafe(24), secrets.token_urlsafe(16)
        self.hosts = [f"{name}:{self.server_port}" for name in ("127.0.0.1", "localhost")]
        self.upload: Path | None = None

    @property
    def address(self) -> str:
        return f"http://{self.hosts[0]}/?token={self.token}"

    def page(self) -> bytes:
        """In one piece, so that nothing need be fetched without the token."""
        page, style, script = ((_HERE / f"page.{kind}").read_text("utf-8") for kind in ("html", "css", "js"))
        page = page.replace("<!-- style -->", f'<style nonce="{self.nonce}">{style}</style>')
        return page.replace("<!-- script -->", f'<script nonce="{self.nonce}">{script}</script>').encode()


def _box(text: str | None) -> Box | None:
    if not text:
        return None
    numbers = text.split(",")
    if len(numbers) != 4 or not all(map(str.isdecimal, numbers)) or 0 in map(int, numbers[2:]):
        raise InputError(f"a region is four whole numbers: top, left, height and width; not {text}")
    return Box(*map(int, numbers))


def _amount(text: str) -> float:
    with contextlib.suppress(ValueError):
        if 0 <= float(text) <= 1:
            return float(text)
    raise InputError(f"the amount must be from 0 to 1, not {text}")


class _Handler(BaseHTTPRequestHandler):
    server: Server
    timeout = 60

    def log_message(self, *_: Any) -> None:
        """A line of the log would hold the token."""

    def _send(self, status: HTTPStatus, kind: str, content: bytes, **more: str) -> None:
        headers = {
            "Content-Type": kind,
            "Content-Length": str(len(content)),
            "Content-Security-Policy": _POLICY.format(self.server.nonce),
            "Cache-Control": "no-store",
            "Referrer-Policy": "same-origin",
            "X-Content-Type-Options": "nosniff",
        }
        with contextlib.suppress(ConnectionError):  # The page has moved on.
            self.send_response(status)
            for name, value in (headers | more).items():
                self.send_header(name, value)
            self.end_headers()
            self.wfile.write(content)

    def _reply(self, status: HTTPStatus, **values: Any) -> None:
        finite = {key: None if isinstance(one, float) and math.isnan(one) else one for key, one in values.items()}
        self._send(status, "application/json", json.dumps(finite).encode())

    def _is_from_our_page(self, token: str) -> bool:
        origins = [None, *(f"http://{host}" for host in self.server.hosts)]
        is_here = self.headers.get("Host") in self.server.hosts and self.headers.get("Origin") in origins
        return is_here and hmac.compare_digest(token.encode(), self.server.token.encode())

    def _handle(self) -> None:
        address = urlsplit(self.path)
        query = dict(parse_qsl(address.query))
        if not self._is_from_our_page(query.get("token", "")):
            self._reply(HTTPStatus.FORBIDDEN, error="open the address that osga view printed")
            return
        try:
            self._route(f"{self.command} {address.path}", query)
        except (InputError, OSError, MemoryError) as error:
            text = printable(str(error)) or "out of memory"
            self._reply(HTTPStatus.BAD_REQUEST, error=_without_folders(text, self.server.session.folder))

    do_GET = do_POST = _handle

    def _route(self, request: str, query: dict[str, str]) -> None:
        session, amount = self.server.session, _amount(query.get("amount", "1"))
        box = _box(query.get("box")) or Box(0, 0, 2**31, 2**31)
        match request:
            case "GET /":
                return self._send(HTTPStatus.OK, "text/html; charset=utf-8", self.server.page())
            case "GET /picture":
                return self._send(HTTPStatus.OK, "image/png", session.picture(query.get("layer", ""), box))
            case "GET /save":
                name, content = session.save(amount)
                saving = {
                    "Content-Disposition": f"attachment; filename*=UTF-8''{quote(name, safe='', errors='replace')}"
                }
                return self._send(HTTPStatus.OK, "application/octet-stream", content, **saving)
            case "POST /upload":
                self._upload(query.get("name", "photo"))
            case "POST /restore":
                session.start(_box(query.get("region")), box)
            case "POST /cancel":
                session.cancel()
            case _ if request != "GET /state":
                return self._reply(HTTPStatus.NOT_FOUND, error="there is no such page")
        state = session.state(amount)
        if state.get("error"):
            state["error"] = _without_folders(state["error"], session.folder)
        return self._reply(HTTPStatus.OK, **state)

    def _upload(self, name: str) -> None:
        length, server = self.headers.get("Content-Length", ""), self.server
        path = receive(self.rfile, int(length) if length.isdecimal() else 0, name, server.session.folder)
        unwanted: Path | None = path
        try:
            server.session.open(path, name)
            unwanted, server.upload = server.upload, path
        finally:
            if unwanted is not None:
                shutil.rmtree(unwanted.parent, ignore_errors=True)


def _without_folders(text: str, folder: Path) -> str:
    """An upload's temporary place means nothing to the user."""
    return re.sub(re.escape(str(folder)) + r"[/\\]\w+[/\\]", "", text)


def serve(path: Path | None, port: int, opens_browser: bool) -> None:
    """Until Ctrl-C, or the signal to end."""
    with tempfile.TemporaryDirectory(prefix="osga-view-") as folder:
        session = Session(Path(folder))
        if path is not None:
            session.open(path, str(path))
        try:
            server = Server(port, session)
        except (OSError, OverflowError) as error:
            raise InputError(f"cannot listen on port {port}: {error}; choose another with --port") from None
        if threading.current_thread() is threading.main_thread():
            for name in {"SIGTERM", "SIGHUP"} & set(dir(signal)):
                signal.signal(getattr(signal, name), signal.default_int_handler)
        with server, contextlib.suppress(KeyboardInterrupt):
            print(server.address, "Press Ctrl-C to end.", sep="\n", flush=True)
            if opens_browser:
                webbrowser.open(server.address)
            server.serve_forever()
        session.stop()
