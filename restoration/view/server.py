"""Serving the page on loopback, and opening it in the user's browser."""

import contextlib
import html
import secrets
import signal
import socket
import tempfile
import threading
import webbrowser
from pathlib import Path
from typing import Any

from werkzeug.serving import BaseWSGIServer, WSGIRequestHandler, make_server

from restoration.errors import InputError, printable
from restoration.view.inputs import default_export_folder, list_photos
from restoration.view.notes import collected_notes, warnings_as_notes
from restoration.view.previews import load_preview_kernels
from restoration.view.routes import make_app
from restoration.view.shoot import Shoot

_LOOPBACK = "127.0.0.1"
_ADVICE = "Open this address if the page does not appear. Press Ctrl-C to end."


class _QuietHandler(WSGIRequestHandler):
    """A handler that logs nothing, because each line of the log would hold the token."""

    timeout = 60

    def log(self, *_: Any) -> None:
        pass


def listen(port: int, shoot: Shoot) -> tuple[BaseWSGIServer, str]:
    """Return a server on that port of loopback, or on any free one for 0, and the page's address with its token."""
    token = secrets.token_urlsafe(24)
    try:
        listener = socket.create_server((_LOOPBACK, port))  # Werkzeug would exit the program if the port is taken.
    except (OSError, OverflowError) as error:
        raise InputError(f"cannot listen on port {port}: {error}; choose another with --port") from None
    with listener:
        port, app = listener.getsockname()[1], make_app(shoot, token)
        server = make_server(_LOOPBACK, port, app, threaded=True, request_handler=_QuietHandler, fd=listener.fileno())
    return server, f"http://{_LOOPBACK}:{port}/?token={token}"


def _open_browser(address: str, private_folder: Path) -> None:
    """Open the page through a file that redirects to it. Any user can read a command line, but not this file."""
    link, redirect = html.escape(address), private_folder / "open.html"
    redirect.touch(0o600)
    redirect.write_text(f'<!doctype html><meta http-equiv="refresh" content="0; url={link}"><a href="{link}">Open</a>')
    webbrowser.open(redirect.as_uri())


def serve(inputs: list[Path], port: int, opens_browser: bool, export_folder: Path | None = None) -> None:
    """Serve the page, with these photos and folders of photos, until Ctrl-C or a signal to end."""
    with tempfile.TemporaryDirectory(prefix="osga-view-") as folder, warnings_as_notes():
        with collected_notes() as notes:
            files = list_photos(inputs)
        shoot = Shoot(Path(folder), files, export_folder or default_export_folder(inputs))
        with contextlib.closing(shoot):
            server, address = listen(port, shoot)
            with server, contextlib.suppress(KeyboardInterrupt):
                _end_on_signals()
                print(address, _ADVICE, *map(printable, notes), sep="\n", flush=True)
                if opens_browser:
                    _open_browser(address, Path(folder))
                threading.Thread(target=load_preview_kernels).start()
                server.serve_forever()


def _end_on_signals() -> None:
    """Treat a request to terminate, or a terminal that is closed, as Ctrl-C, so that temporary files are deleted."""
    if threading.current_thread() is threading.main_thread():
        for name in {"SIGTERM", "SIGHUP"} & set(dir(signal)):
            signal.signal(getattr(signal, name), signal.default_int_handler)
