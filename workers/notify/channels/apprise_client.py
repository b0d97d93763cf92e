"""Sends one message with the Apprise library.

An Apprise URL holds passwords and tokens, so no error or log line may quote it. The library is
slow to import, so each function that needs it imports it.
"""

import html
import logging
import re
import tempfile
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import unquote

from store.errors import Refused
from workers.notify.channels.http_sender import MAX_REPLY_LENGTH, SendResult
from workers.notify.channels.message_text import truncate, utf16_length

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
    link_text: str = LINK_TEXT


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
    url: str,
    message: AppriseMessage,
    chart: Callable[[], bytes | None],
    timeout: float,
    shorter: Iterable[AppriseMessage] = (),
) -> SendResult:
    """Make one attempt. `chart` returns a PNG, and is called only if the service shows images.

    If the message is too long for the service, the first of `shorter` that fits is sent instead.
    """
    import apprise

    try:
        plugin = plugin_for(url)
    except Refused as error:
        return SendResult(None, str(error), is_permanent=True)
    versions = iter(shorter)
    while not _fits(message, plugin) and (version := next(versions, None)):
        message = version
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


def _layout(message: AppriseMessage, plugin: Any) -> tuple[str, str, int]:
    """The service's markup, the link in that markup, and the room that is left for the text."""
    accepted = plugin.notify_format
    markup = (accepted[0] if isinstance(accepted, tuple) else accepted).value
    link = _link(message.link, markup, message.link_text) if message.link else ""
    room = plugin.body_maxlen - len(link) - _SEPARATOR_LENGTH
    if not plugin.title_maxlen:  # the service has no titles, so Apprise puts the title in the body
        room -= len(message.title) + _SEPARATOR_LENGTH
    return markup, link, room


def _fits(message: AppriseMessage, plugin: Any) -> bool:
    markup, _, room = _layout(message, plugin)
    text = _without_mentions("\n".join(message.lines), plugin)
    return utf16_length(text) <= room and len(_escape(text, markup)) <= room


def _body(message: AppriseMessage, plugin: Any) -> tuple[str, str]:
    """The body, and the name of its markup: "html", "markdown" or "text", as the service prefers.

    If a message is too long for the service, the text is shortened and the link is kept.
    """
    markup, link, room = _layout(message, plugin)
    text, max_length = _without_mentions("\n".join(message.lines), plugin), max(room, 1)
    # Escaping makes text longer, so shorten it until the escaped text fits.
    while len(body := _escape(truncate(text, max_length), markup)) > room and max_length > 1:
        max_length = max(max_length * room // len(body) - 1, 1)
    separator = {"html": "<br>\n", "markdown": "\n\n"}.get(markup, "\n")
    return separator.join(filter(None, (body, link))), markup


def _link(url: str, markup: str, text: str) -> str:
    if markup == "html":
        return f'<a href="{html.escape(url)}">{text}</a>'
    return f"[{text}]({url})" if markup == "markdown" else url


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
