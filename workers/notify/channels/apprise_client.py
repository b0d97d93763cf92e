"""One message through Apprise. Its address holds passwords and tokens, so it is never repeated."""

import html
import logging
import re
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import unquote

import apprise
from apprise.conversion import convert_between

from store.errors import Refused
from workers.notify.channels.http_sender import MAX_REPLY_LENGTH, SendResult
from workers.notify.channels.payloads import truncate

LINK_TEXT = "Open the incident"
MIN_SECRET_LENGTH = 4  # characters

logging.getLogger("apprise").propagate = False  # its warnings can quote the address
logging.getLogger("apprise").addHandler(logging.NullHandler())


class AppriseMessage(NamedTuple):
    title: str
    lines: list[str]
    link: str | None
    notify_type: str  # as Apprise has them: info, success, warning or failure


def plugin_for(url: str) -> Any:
    if not (found := apprise.Apprise.instantiate(url)) or not found.enabled:
        raise Refused(
            "url: is no address that Apprise can use here, such as mailtos://user:password@host"
            "?to=ops@example.org; its documentation has each service's form"
        )
    return found


def _plain(text: str, is_mail: bool) -> str:
    """Chats take @name as a mention, in any format. A space of no width is enough to stop that."""
    return text if is_mail else text.replace("@", "@\u200b")


def _body(message: AppriseMessage, own: Any) -> tuple[str, str]:
    """In the channel's own format, and cut to its length. The link is never what is cut."""
    formats = own.notify_format
    format_ = (formats[0] if isinstance(formats, tuple) else formats).value
    link, text = message.link or "", "\n".join(message.lines)
    if link and format_ == "html":
        link = f'<a href="{html.escape(link)}">{LINK_TEXT}</a>'
    elif link and format_ == "markdown":
        link = f"[{LINK_TEXT}]({link})"
    room = own.body_maxlen - len(link) - 8 - (0 if own.title_maxlen else len(message.title) + 8)
    text, most = _plain(text, own.service_name == "E-Mail"), max(room, 1)

    def written(text: str) -> str:
        if format_ == "html":
            return html.escape(text, quote=False).replace("\n", "<br>\n")
        return convert_between("text", format_, text)  # type: ignore[no-untyped-call]

    while len(body := written(truncate(text, most))) > room and most > 1:
        most = max(most * room // len(body) - 1, 1)
    between = {"html": "<br>\n", "markdown": "\n\n"}.get(format_, "\n")
    return between.join(filter(None, (body, link))), format_


def _scrubbed(text: str, url: str) -> str:
    pieces = re.split(r"[:/@?&=,#]", url.partition("://")[2])
    for piece in sorted({*pieces, *map(unquote, pieces)}, key=len, reverse=True):
        text = text.replace(piece, "***") if len(piece) >= MIN_SECRET_LENGTH else text
    return " ".join(text.replace("\x00", " ").split())[:MAX_REPLY_LENGTH]


def send(
    url: str, message: AppriseMessage, chart: Callable[[], bytes | None], timeout: float
) -> SendResult:
    """`chart` is called only if the channel can show a picture."""
    try:
        own = plugin_for(url)
    except Refused as error:
        return SendResult(None, str(error), is_permanent=True)
    body, format_ = _body(message, own)
    with tempfile.TemporaryDirectory() as folder:
        attached = None
        if own.attachment_support and (picture := chart()):
            (attached := Path(folder, "incident.png")).write_bytes(picture)
        with apprise.Apprise(own).notify(
            body,
            _plain(message.title, own.service_name == "E-Mail"),
            message.notify_type,
            format_,
            attach=attached and str(attached),
            timeout=timeout,
            log_level=logging.WARNING,
        ) as result:
            if result:
                return SendResult(None)
            why = "; ".join(dict.fromkeys(entry.message for entry in result.logs()))
    return SendResult(
        None, f"{own.service_name} failed: {_scrubbed(why, url) or 'no reason given'}"
    )
