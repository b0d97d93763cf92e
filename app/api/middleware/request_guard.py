"""What every request passes before it reaches a route."""

from functools import partial
from urllib.parse import parse_qs, urlsplit

import sqlalchemy as sa
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from app.api.loopback import is_loopback
from app.api.problems import INFLUX_1_PATHS, problem_response_for_path
from app.services.access import ANONYMOUS, ApiKeyCache
from store.errors import TooLarge
from store.settings.config import Config

INGEST_PATHS = ("/v1/observations", "/api/v2/write", "/api/v1/write", "/write")
PROTECTED_PREFIXES = ("/v1/", "/api/", "/metrics", *INFLUX_1_PATHS)
MAX_JSON_BYTES = 8 * 2**20  # of any request but ingest


def _host_name(host: str) -> str:
    try:
        return urlsplit(f"//{host}").hostname or ""
    except ValueError:
        return ""


def _credentials(scope: Scope, headers: dict[bytes, bytes]) -> str:
    """InfluxDB 1's clients may send their password, which is the key, in the query."""
    if scope["path"] in INFLUX_1_PATHS:
        for password in parse_qs(scope["query_string"].decode("latin-1")).get("p", ()):
            return f"Bearer {password}"
    return headers.get(b"authorization", b"").decode("latin-1")


class RequestGuard:
    def __init__(
        self, app: ASGIApp, keyring: ApiKeyCache, config: Config, may_be_open: bool
    ) -> None:
        self._app, self._api_keys, self._config, self._may_be_open = (
            app,
            keyring,
            config,
            may_be_open,
        )
        public = [urlsplit(config.public_url).hostname or ""] if config.public_url else []
        self._allowed_hosts = {host.lower() for host in (*config.allowed_hosts, *public)}

    def _cross_origin_error(self, headers: dict[bytes, bytes]) -> str | None:
        """With no keys, a web page in the operator's browser is the only stranger within reach."""
        host, origin = (headers.get(name, b"").decode("latin-1") for name in (b"host", b"origin"))
        name = _host_name(host)
        if not (
            is_loopback(name) or name in self._allowed_hosts or self._config.allow_open or not host
        ):
            return f"the host name {name!r} is not allowed; add it to ALGEDONIC_ALLOWED_HOSTS"
        is_own = origin.partition("://")[2] == host or origin == (
            self._config.public_url or ""
        ).rstrip("/")
        is_embedded = headers.get(b"sec-fetch-site") in (b"cross-site", b"same-site")
        if (origin and not is_own) or (
            is_embedded and headers.get(b"sec-fetch-dest") != b"document"
        ):
            return "requests from other web origins are refused while the service has no API keys"
        return None

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http" or not scope["path"].startswith(PROTECTED_PREFIXES):
            return await self._app(scope, receive, send)
        headers, path = dict(scope["headers"]), scope["path"]
        most = self._config.max_body_bytes if path in INGEST_PATHS else MAX_JSON_BYTES
        too_large = f"the body is over {most:,} bytes; split it, or use `algedonic send`"
        problem = partial(problem_response_for_path, path)
        try:
            caller = await self._api_keys.identify(_credentials(scope, headers))
        except sa.exc.SQLAlchemyError:
            return await problem(503, "the database is unavailable; try again soon")(
                scope, receive, send
            )
        refusal = None
        if caller is None or (caller is ANONYMOUS and not self._may_be_open):
            refusal = problem(401, "send a valid API key as `Authorization: Bearer KEY`")
        elif caller is ANONYMOUS and (reason := self._cross_origin_error(headers)):
            refusal = problem(403, reason)
        elif int(headers.get(b"content-length", 0)) > most:
            refusal = problem(413, too_large)
        elif "\x00" in path or b"%00" in scope["query_string"]:
            refusal = problem(422, "the URL holds a NUL character; remove it")
        if refusal:
            return await refusal(scope, receive, send)
        if path not in INGEST_PATHS:  # `curl -d` calls its JSON a form
            others = [pair for pair in scope["headers"] if pair[0] != b"content-type"]
            scope["headers"] = [*others, (b"content-type", b"application/json")]
        scope["caller"], received = caller, 0

        async def counted() -> Message:
            nonlocal received
            message = await receive()
            received += len(message.get("body", b""))
            if received > most:
                raise TooLarge(too_large)
            return message

        await self._app(scope, counted, send)
