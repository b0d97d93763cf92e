"""Sends one message with the Apprise library.

An Apprise URL holds passwords and tokens, so no error or log line may quote it. The library is
slow to import, so each function that needs it imports it.
"""

import html
import logging
import re
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import unquote

from store.errors import Refused
from workers.notify.channels.http_sender import MAX_REPLY_LENGTH, SendResult
from workers.notify.channels.message_text import truncate

LINK_TEXT = "Open the incident"
MIN_SECRET_LENGTH = 4  # shorter parts of a URL are not removed from error messages
_SEPARATOR_LENGTH = 8  # an allowance for the line break after the title and before the link

logging.getLogger("apprise").propagate = False  # its warnings can quote the URL
logging.getLogger("apprise").addHandler(logging.NullHandler())


class AppriseMessage(NamedTuple):
    title: str
    lines: list[str]
    link: str | None
    notify_type: str  # one of Apprise's: info, success, warning or failure


def plugin_for(url: str) -> Any:
    """The Apprise plugin for the service that `url` names. Raise `Refused` if there is none."""
    import apprise

    plugin = apprise.Apprise.instantiate(url)
    if not plugin or not plugin.enabled:
        raise Refused(
            "url: Apprise cannot use this address here. An example of a valid one is "
            "mailtos://user:password@host?to=ops@example.org; "
            "Apprise's documentation gives the form for each service"
        )
    return plugin


def send(
    url: str, message: AppriseMessage, chart: Callable[[], bytes | None], timeout: float
) -> SendResult:
    """Make one attempt. `chart` returns a PNG, and is called only if the service shows images."""
    import apprise

    try:
        plugin = plugin_for(url)
    except Refused as error:
        return SendResult(None, str(error), is_permanent=True)
    body, markup = _body(message, plugin)
    with tempfile.TemporaryDirectory() as folder:
        attachment = None
        if plugin.attachment_support and (image := chart()):
            attachment = Path(folder, "incident.png")
            attachment.write_bytes(image)
        with apprise.Apprise(plugin).notify(
            body,
            _without_mentions(message.title, plugin),
            message.notify_type,
            markup,
            attach=attachment and str(attachment),
            timeout=timeout,
            log_level=logging.WARNING,
        ) as result:
            if result:
                return SendResult(None)
            reason = "; ".join(dict.fromkeys(entry.message for entry in result.logs()))
    reason = _without_secrets(reason, url) or "no reason given"
    return SendResult(None, f"{plugin.service_name} failed: {reason}")


def _body(message: AppriseMessage, plugin: Any) -> tuple[str, str]:
    """The body, and the name of its markup: "html", "markdown" or "text", as the service prefers.

    If a message is too long for the service, the text is shortened and the link is kept.
    """
    accepted = plugin.notify_format
    markup = (accepted[0] if isinstance(accepted, tuple) else accepted).value
    link = _link(message.link, markup) if message.link else ""
    room = plugin.body_maxlen - len(link) - _SEPARATOR_LENGTH
    if not plugin.title_maxlen:  # the service has no titles, so Apprise puts the title in the body
        room -= len(message.title) + _SEPARATOR_LENGTH
    text, max_length = _without_mentions("\n".join(message.lines), plugin), max(room, 1)
    # Escaping makes text longer, so shorten it until the escaped text fits.
    while len(body := _escape(truncate(text, max_length), markup)) > room and max_length > 1:
        max_length = max(max_length * room // len(body) - 1, 1)
    separator = {"html": "<br>\n", "markdown": "\n\n"}.get(markup, "\n")
    return separator.join(filter(None, (body, link))), markup


def _link(url: str, markup: str) -> str:
    if markup == "html":
        return f'<a href="{html.escape(url)}">{LINK_TEXT}</a>'
    return f"[{LINK_TEXT}]({url})" if markup == "markdown" else url


def _escape(text: str, markup: str) -> str:
    from apprise.conversion import convert_between

    if markup == "html":
        return html.escape(text, quote=False).replace("\n", "<br>\n")
    return convert_between("text", markup, text)  # type: ignore[no-untyped-call]


def _without_mentions(text: str, plugin: Any) -> str:
    """Chats read @name as a mention in any markup. A zero-width space after the @ prevents that."""
    return text if plugin.service_name == "E-Mail" else text.replace("@", "@\u200b")


def _without_secrets(text: str, url: str) -> str:
    """An error text as one short line, with every part of the URL replaced by ***."""
    parts = re.split(r"[:/@?&=,#]", url.partition("://")[2])
    for part in sorted({*parts, *map(unquote, parts)}, key=len, reverse=True):
        if len(part) >= MIN_SECRET_LENGTH:
            text = text.replace(part, "***")
    return " ".join(text.replace("\x00", " ").split())[:MAX_REPLY_LENGTH]
