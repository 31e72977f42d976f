"""The page's routes, as a Flask application that answers only the page itself."""

import contextlib
import hmac
import io
import re
import secrets
from pathlib import Path

from flask import Flask, Response, abort, jsonify, request, send_file
from werkzeug.exceptions import HTTPException

from restoration.errors import InputError, describe, printable
from restoration.jobs.outputs.summary import as_json
from restoration.view.photo import Box
from restoration.view.session import Session
from restoration.view.tabs import Tabs
from restoration.view.uploads import LARGEST_UPLOAD

_HERE = Path(__file__).parent
_WHOLE_PHOTO = Box(0, 0, 2**31, 2**31)
_POLICY = (
    "default-src 'none'; script-src 'nonce-{0}'; style-src 'nonce-{0}'; img-src 'self' data:; connect-src 'self'; "
    "base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
)


def make_app(tabs: Tabs, token: str) -> Flask:
    """Return the application. Every request must carry `token`, and names its tab in the parameter `tab`."""
    app, nonce = Flask(__name__, static_folder=None), secrets.token_urlsafe(16)
    app.config["MAX_CONTENT_LENGTH"] = LARGEST_UPLOAD

    def session() -> Session:
        return tabs.session(request.args.get("tab", ""))

    def readable(message: str) -> str:
        """Return the message without an upload's temporary folder, which means nothing to the user."""
        return printable(re.sub(re.escape(str(tabs.folder)) + r"[/\\]\w+[/\\]", "", message))

    @app.before_request
    def refuse_strangers() -> None:
        """Refuse other users, who lack the token, and other web sites, which name another host or origin."""
        hosts = [f"{name}:{request.environ['SERVER_PORT']}" for name in ("127.0.0.1", "localhost")]
        origins = [None, *(f"http://{host}" for host in hosts)]
        is_our_page = request.headers.get("Host") in hosts and request.headers.get("Origin") in origins
        if not (is_our_page and hmac.compare_digest(request.args.get("token", "").encode(), token.encode())):
            abort(403, "open the address that osga view printed")

    @app.after_request
    def add_headers(response: Response) -> Response:
        response.headers["Content-Security-Policy"] = _POLICY.format(nonce)
        response.headers["Cache-Control"] = "no-store"
        response.headers["Referrer-Policy"] = "same-origin"
        response.headers["X-Content-Type-Options"] = "nosniff"
        return response

    @app.errorhandler(Exception)
    def report(error: Exception) -> tuple[Response, int]:
        """Answer with the message as JSON. Flask's own handler would log the address, which holds the token."""
        if isinstance(error, HTTPException):
            return jsonify(error=error.description), error.code or 400
        return jsonify(error=readable(describe(error))), 400 if isinstance(error, InputError | OSError) else 500

    @app.get("/")
    def page() -> str:
        """Return the page with its style and script inside it, so that nothing is fetched without the token."""
        html, style, script = ((_HERE / f"page.{kind}").read_text("utf-8") for kind in ("html", "css", "js"))
        html = html.replace("<!-- style -->", f'<style nonce="{nonce}">{style}</style>')
        return html.replace("<!-- script -->", f'<script nonce="{nonce}">{script}</script>')

    @app.get("/state")
    def state() -> Response:
        values = as_json(session().state(_level("amount", 1)))
        return jsonify(values | {"error": readable(values["error"])} if values.get("error") else values)

    @app.get("/picture")
    def picture() -> Response:
        content = session().picture(request.args.get("layer", ""), _box("box") or _WHOLE_PHOTO)
        return Response(content, mimetype="image/png")

    @app.get("/save")
    def save() -> Response:
        name, content = session().save(_level("amount", 1))
        return send_file(io.BytesIO(content), "application/octet-stream", True, printable(name))

    @app.post("/upload")
    def upload() -> Response:
        name, size = request.args.get("name", "photo"), request.content_length or 0
        if size > LARGEST_UPLOAD:
            raise InputError(f"{name} has {size:,} bytes, and the page takes {LARGEST_UPLOAD:,}; use osga restore")
        session().upload(request.stream, name)
        return state()

    @app.post("/restore")
    def restore() -> Response:
        session().start(_box("region"), _box("box") or _WHOLE_PHOTO, (_level("luminance", 2), _level("colour", 2)))
        return state()

    @app.post("/cancel")
    def cancel() -> Response:
        session().cancel()
        return state()

    @app.post("/close")
    def close() -> Response:
        tabs.close(request.args.get("tab", ""))
        return jsonify({})

    return app


def _box(name: str) -> Box | None:
    """Return the rectangle in that parameter of the request, or None if it is empty."""
    if not (text := request.args.get(name)):
        return None
    numbers = text.split(",")
    if len(numbers) != 4 or not all(map(str.isdecimal, numbers)) or 0 in map(int, numbers[2:]):
        raise InputError(f"a region is four whole numbers: top, left, height and width; not {text}")
    return Box(*map(int, numbers))


def _level(name: str, most: float) -> float:
    """Return the position of a slider from that parameter of the request. Its default is 1."""
    text = request.args.get(name, "1")
    with contextlib.suppress(ValueError):
        if 0 <= float(text) <= most:
            return float(text)
    raise InputError(f"the {name} must be from 0 to {most}, not {text}")
