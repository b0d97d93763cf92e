"""Calling an outside monitor while all is well, so that it notices when the calls stop."""

import logging
from collections.abc import Callable

import httpx

from store.services import Services
from workers.notify.channels import http_sender
from workers.runtime import health_checks

log = logging.getLogger(__name__)


def send_if_healthy(services: Services, is_filtering: Callable[[], bool] = lambda: True) -> None:
    """`is_filtering` says whether this worker has lately finished a round over its shards."""
    config = services.config
    if not config.heartbeat_url or not is_filtering():
        return
    if any(
        health_checks.CAUSES[trouble.cause].stops
        for trouble in health_checks.find_problems(services)
    ):
        return
    if services.queue.listening_since() is None:  # no API process is there to be sent anything
        return
    try:
        url, timeout = config.heartbeat_url.get_secret_value(), config.webhook_timeout
        with httpx.stream(
            "GET", url, verify=http_sender.tls_context(), timeout=timeout
        ) as response:
            problem = None if response.is_success else f"it answered {response.status_code}"
    except httpx.HTTPError as error:  # whose text may hold the address, which is a secret
        problem = type(error).__name__
    if problem:
        log.warning("the heartbeat was not taken: %s", problem)
