"""The checks and headers by which the server answers only its own page."""

import hmac

from flask import Flask, Response, abort, request

_POLICY = (
    "default-src 'none'; script-src 'nonce-{0}'; style-src 'nonce-{0}'; img-src 'self' data:; connect-src 'self'; "
    "base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
)


def guard(app: Flask, token: str, nonce: str) -> None:
    """Refuse each request that lacks `token`, and let the browser use only scripts and styles that have `nonce`."""

    @app.before_request
    def refuse_strangers() -> None:
        """Refuse other users, who lack the token, and other web sites, which name another host or origin."""
        hosts = [f"{name}:{request.environ['SERVER_PORT']}" for name in ("127.0.0.1", "localhost")]
        origins = [None, *(f"http://{host}" for host in hosts)]
        is_our_page = request.headers.get("Host") in hosts and request.headers.get("Origin") in origins
        given = (request.view_args or {}).get("token", request.args.get("token", ""))
        if not (is_our_page and hmac.compare_digest(given.encode(), token.encode())):
            abort(403, "open the address that osga view printed")

    @app.after_request
    def add_headers(response: Response) -> Response:
        response.headers["Content-Security-Policy"] = _POLICY.format(nonce)
        response.headers["Cache-Control"] = "no-store"
        response.headers["Referrer-Policy"] = "same-origin"
        response.headers["X-Content-Type-Options"] = "nosniff"
        return response
