"""Running the API, alone or with the workers and the queue that it supervises."""

import errno
import gc
import importlib
import logging
import shlex
import signal
import socket
from collections.abc import Callable
from contextlib import ExitStack, closing

import sqlalchemy as sa
import uvicorn

from app.api.loopback import is_loopback
from app.server import child_processes
from store.db import schema
from store.errors import Refused
from store.queue import embedded, shards
from store.services import Services
from store.settings import api_keys
from store.settings.config import Config
from workers.runtime import logs, process

log = logging.getLogger(__name__)


def _listen(host: str, port: int) -> socket.socket:
    try:
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        return socket.create_server((host, port), family=family, backlog=2048)
    except OSError as error:
        if error.errno == errno.EADDRINUSE:
            raise Refused(
                f"port {port} is in use; stop what holds it, or pass another --port"
            ) from None
        raise Refused(f"cannot listen on {host} port {port}: {error.strerror}") from None


def _listener_url(listener: socket.socket) -> str:
    host, port = listener.getsockname()[:2]
    host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(host, host)
    return f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"


def _check_access(services: Services, host: str) -> bool:
    """Whether the service may run with no keys."""
    folder = shlex.quote(str(services.config.data_dir))
    may_be_open = is_loopback(host) or services.config.allow_open
    with services.database.read() as connection:
        if not may_be_open and not api_keys.all_keys(connection):
            raise Refused(
                f"with no API keys anyone who can reach {host} could use this; "
                f"run `algedonic keys create --data-dir {folder}` first, or pass --allow-open"
            )
    return may_be_open


class _Server(uvicorn.Server):
    attend: Callable[[], None] = staticmethod(lambda: None)

    async def on_tick(self, counter: int) -> bool:
        if counter % 5 == 0 and not self.should_exit:
            self.attend()  # on the main thread, whose life its children's are tied to
        return await super().on_tick(counter)


def _run_http_server(
    services: Services,
    listener: socket.socket,
    may_be_open: bool,
    attend: Callable[[int], None] | None,
) -> None:
    from app.api.application import create_app  # the slowest import

    app = create_app(services, may_be_open)
    app.state.has_own_worker = attend is not None
    options = uvicorn.Config(
        app, log_config=None, access_log=False, proxy_headers=False, server_header=False,
        timeout_keep_alive=75, timeout_graceful_shutdown=5,
    )  # fmt: skip
    server = _Server(options)
    if attend:
        server.attend = lambda: attend(app.state.series_count)
    logs.log_queue_warnings(services)
    print(f"Algedonic is at {_listener_url(listener)}", flush=True)
    for number in (signal.SIGINT, signal.SIGTERM):  # uvicorn raises it again when it has stopped
        signal.signal(number, server.handle_exit)
    gc.freeze()  # so that no collection searches the imports
    with ExitStack() as stack:
        if services.config.mqtt_url:
            from app.ingest.mqtt.subscriber import Subscriber

            stack.enter_context(Subscriber(services, app.state.context.metrics))
        server.run([listener])


def _configure(config: Config) -> None:
    """Before anything is started, so that a wrong setting stops it at once."""
    logs.configure(config)
    if config.mqtt_url or config.mqtt_topics:
        from app.ingest.mqtt.broker_settings import BrokerSettings

        BrokerSettings.from_config(config)


def _with_public_url(config: Config, listener: socket.socket) -> Config:
    return config.model_copy(update={"public_url": config.public_url or _listener_url(listener)})


def run_api(config: Config, host: str, port: int) -> None:
    _configure(config)
    with (
        _listen(host, port) as listener,
        closing(process.connect(_with_public_url(config, listener))) as services,
    ):
        _run_http_server(services, listener, _check_access(services, host), None)


def serve(config: Config, host: str, port: int, demo: bool) -> None:
    _configure(config)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with ExitStack() as stack:
        if not (config.redis_url and config.database_url):
            stack.enter_context(embedded.lock_data_folder(config.data_dir))
        listener = stack.enter_context(_listen(host, port))
        services = stack.enter_context(
            closing(Services(config := _with_public_url(config, listener)))
        )
        schema.migrate(services.database)
        may_be_open = _check_access(services, host)

        if not config.database_url:  # the folder's lock shows that the last workers are gone
            with services.database.write() as connection:
                shards.end_leases(connection)
        valkey = None if config.redis_url else embedded.EmbeddedValkey(config.data_dir)
        if valkey:
            stack.callback(valkey.stop)
            valkey.start()
        workers = child_processes.WorkerProcesses(services)
        stack.callback(child_processes.stop, workers.children)
        importlib.import_module(
            "app.api.application"
        )  # while the worker starts and the queue reads its log
        if valkey:
            valkey.wait_until_ready()
        if demo:
            from app.server.demo import feed

            stack.callback(
                child_processes.stop,
                [child_processes.ChildProcess("demo", feed, _listener_url(listener))],
            )

        def attend(series_count: int) -> None:
            try:
                if valkey and valkey.process and valkey.process.poll() is not None:
                    log.error("the queue stopped; starting it again")
                    valkey.start()
                    valkey.wait_until_ready()
                workers.supervise(series_count)
            except (Refused, sa.exc.DBAPIError) as error:
                log.error("%s", logs.summarize_error(error))

        _run_http_server(services, listener, may_be_open, attend)
