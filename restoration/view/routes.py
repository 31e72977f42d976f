"""The page's routes, as a Flask application."""

import secrets
from pathlib import Path
from typing import Any

from flask import Flask, Response, jsonify, render_template, request, send_file, send_from_directory
from werkzeug.exceptions import HTTPException

from restoration.errors import InputError, describe, printable
from restoration.view.choices import WHOLE_PHOTO, Box
from restoration.view.display import Encoded, displayed
from restoration.view.entry import Entry
from restoration.view.guard import guard
from restoration.view.pictures import picture_of
from restoration.view.previews import given_blur_preview
from restoration.view.scratch import readable
from restoration.view.shoot import Shoot, Tab
from restoration.view.state import state_of
from restoration.view.uploads import LARGEST_UPLOAD, receive

_STATIC = Path(__file__).parent / "static"
_MEDIA_TYPES = {".js": "text/javascript", ".css": "text/css"}  # The system's own table is often wrong on Windows.


def make_app(shoot: Shoot, token: str) -> Flask:
    """Return the application. Every request carries `token`, and names its `tab` and, if it needs one, its `photo`."""
    app, nonce = Flask(__name__, static_folder=None, template_folder=_STATIC), secrets.token_urlsafe(16)
    app.config["MAX_CONTENT_LENGTH"] = LARGEST_UPLOAD
    guard(app, token, nonce)

    def tab() -> Tab:
        return shoot.tab(request.args.get("tab", ""))

    def entry() -> Entry:
        return shoot.entry(tab(), request.args.get("photo", ""))

    @app.errorhandler(Exception)
    def report(error: Exception) -> tuple[Response, int]:
        """Answer with the message as JSON. Flask's own handler would log the address, which holds the token."""
        if isinstance(error, HTTPException):
            return jsonify(error=error.description), error.code or 400
        message = readable(describe(error), shoot.private_folder)
        return jsonify(error=message), 400 if isinstance(error, InputError | OSError) else 500

    @app.get("/")
    def page() -> str:
        return render_template("page.html", static=f"/static/{token}", nonce=nonce)

    @app.get("/static/<token>/<name>")
    def static_file(token: str, name: str) -> Response:
        """Return a script or a style. The token is in the path, so that the modules' imports of each other have it."""
        return send_from_directory(_STATIC, name, mimetype=_MEDIA_TYPES.get(Path(name).suffix, "text/plain"))

    @app.get("/state")
    def state() -> Response:
        shoot.look_at(tab(), request.args.get("photo", ""), _box())
        return jsonify(state_of(shoot, tab()))

    @app.get("/picture")
    def picture() -> Response:
        return _picture(picture_of(entry(), request.args.get("layer", ""), _box()))

    @app.post("/preview")
    def preview() -> Response:
        """Return the visible part under choices that the user is still trying, and which are not stored."""
        if (choices := entry().choices.changed(_body())).blur == "auto":
            raise InputError("this preview needs a type of blur")
        return _picture(given_blur_preview(displayed(entry().reference.path), _box(), choices))

    @app.post("/choose")
    def choose() -> Response:
        run = entry().run
        entry().choose(_body())
        if entry().run is not run:
            shoot.put_first(entry())
        return jsonify({})

    @app.post("/restore")
    def restore() -> Response:
        entry().restart()
        shoot.put_first(entry())
        return jsonify({})

    @app.post("/cancel")
    def cancel() -> Response:
        entry().run.cancel()
        return jsonify({})

    @app.post("/upload")
    def upload() -> Response:
        name, size = request.args.get("name", "photo"), request.content_length or 0
        if size > LARGEST_UPLOAD:
            raise InputError(f"{name} has {size:,} bytes, and the page takes {LARGEST_UPLOAD:,}; use osga restore")
        return jsonify(id=shoot.add_upload(tab(), receive(request.stream, name, shoot.private_folder)).id)

    @app.post("/merge")
    def merge() -> Response:
        merged = shoot.add_merge(tab(), _body().get("photos", []))
        shoot.look_at(tab(), merged.id, WHOLE_PHOTO)
        shoot.put_first(merged)
        return jsonify(id=merged.id)

    @app.get("/save")
    def save() -> Response:
        outcome = entry().finished(shoot.worker)
        return _download(outcome.file)

    @app.post("/export")
    def export() -> Response:
        shoot.start_export(tab(), bool(_body().get("only_kept")), bool(_body().get("as_archive")))
        return jsonify({})

    @app.post("/export/cancel")
    def cancel_export() -> Response:
        if (running := tab().export) is not None:
            running.stop()
        return jsonify({})

    @app.get("/export/archive")
    def archive() -> Response:
        if (latest := tab().export) is None or latest.archive is None:
            raise InputError("no archive has been exported")
        return _download(latest.archive)

    @app.post("/close")
    def close() -> Response:
        shoot.close_tab(request.args.get("tab", ""))
        return jsonify({})

    return app


def _body() -> dict[str, Any]:
    """Return the JSON object that the request carries."""
    if not isinstance(body := request.get_json(force=True), dict):
        raise InputError("the request must carry a JSON object")
    return body


def _box() -> Box:
    """Return the rectangle in the request's parameter `box`. Its default is the whole photo."""
    if not (text := request.args.get("box")):
        return WHOLE_PHOTO
    numbers = text.split(",")
    if len(numbers) != 4 or not all(map(str.isdecimal, numbers)) or 0 in map(int, numbers[2:]):
        raise InputError(f"a box is four whole numbers: top, left, height and width; not {text}")
    return Box(*map(int, numbers))


def _picture(picture: Encoded) -> Response:
    return Response(picture.content, mimetype=picture.media_type, headers={"X-Box": str(picture.box)})


def _download(file: Path) -> Response:
    return send_file(file, "application/octet-stream", as_attachment=True, download_name=printable(file.name))
