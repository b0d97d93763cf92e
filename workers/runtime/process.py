"""A worker as an operating-system process."""

import gc
import multiprocessing
import signal
import socket
import sys
import threading
from contextlib import closing

from store.clock import SECOND
from store.db import schema
from store.errors import Refused
from store.queue import shards
from store.queue.embedded import die_with_parent
from store.services import Services
from store.settings.config import Config
from workers.runtime import logs
from workers.runtime.child_setup import exit_with_parent


def connect(config: Config) -> Services:
    """For `api` and `worker`, which start no queue of their own."""
    services = Services(config)
    if not config.redis_url and not services.queue.is_up():
        raise Refused("there is no queue: set ALGEDONIC_REDIS_URL, or run `algedonic serve`")
    schema.migrate(services.database)
    return services


def main(config: Config) -> None:
    stopping, is_supervised = threading.Event(), multiprocessing.parent_process() is not None
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: stopping.set())
    if is_supervised:
        die_with_parent()
        exit_with_parent()
    logs.configure(config)
    sys.setswitchinterval(0.001)  # the delivery threads must not wait long behind filtering
    from workers.runtime.worker import Worker

    with closing(Services(config) if is_supervised else connect(config)) as services:
        if not is_supervised:
            logs.log_queue_warnings(services)
        gc.freeze()  # so that no collection searches the imports
        Worker(services, stopping).run()


def is_running_on_this_host(config: Config) -> bool:
    with closing(Services(config)) as services, services.database.read() as connection:
        live = shards.live_workers(connection, services.clock() - round(config.lease * SECOND))
    return any(row.id.startswith(f"{socket.gethostname()}-") for row in live)
