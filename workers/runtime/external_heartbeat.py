"""A dead man's switch: pings an external monitor, which raises an alarm if the pings stop."""

import logging
from collections.abc import Callable

import httpx

from store.services import Services
from workers.notify.channels import http_sender
from workers.runtime import health_checks

log = logging.getLogger(__name__)


def send_if_healthy(services: Services, is_filtering: Callable[[], bool] = lambda: True) -> None:
    """Request the heartbeat URL, if ingest, detection and notification all work.

    `is_filtering` returns whether this worker's own loops have run recently.
    """
    config = services.config
    if not config.heartbeat_url or not is_filtering():
        return
    problems = health_checks.find_problems(services)
    if any(health_checks.CAUSES[problem.cause].stops for problem in problems):
        return
    if services.queue.listening_since() is None:  # no API process is running
        return
    try:
        url, timeout = config.heartbeat_url.get_secret_value(), config.webhook_timeout
        with httpx.stream(
            "GET", url, verify=http_sender.tls_context(), timeout=timeout
        ) as response:
            failure = None if response.is_success else f"the status was {response.status_code}"
    except httpx.HTTPError as error:  # its text may contain the URL, which is a secret
        failure = type(error).__name__
    if failure:
        log.warning("the heartbeat request failed: %s", failure)
