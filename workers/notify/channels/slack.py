"""Plain text for Slack's incoming webhooks, and for compatible chats such as Discord."""

from typing import Any

from store.alerts import outbox
from store.alerts.records import AlertView, DigestMessage
from workers.notify.channels import digest_text, message_text
from workers.notify.channels.channel import HttpChannel, Message
from workers.notify.channels.message_text import advice_lines, truncate, utf16_length

MAX_ALERTS = 15  # in one message
# Lengths, in characters.
MAX_LENGTH = 2000  # the limit of Discord, which is the strictest of the compatible chats
MAX_ADVICE_LENGTH = 500
HEADING_LENGTH = 60  # an allowance for the first line, apart from the unit


class SlackChannel(HttpChannel):
    name = "slack"
    label = "Slack-compatible"
    accepts_digests = True

    def fits(self, unit: str, alerts: list[AlertView]) -> bool:
        if len(alerts) > MAX_ALERTS:
            return False
        lines = [unit, *(_alert_line(alert, with_outcome=True) for alert in alerts)]
        lines += advice_lines(alerts, MAX_ADVICE_LENGTH)
        return utf16_length(_escape("\n".join(lines))) < MAX_LENGTH - HEADING_LENGTH

    def render(self, message: Message, now: int) -> dict[str, Any]:
        if message.type == outbox.PING:
            return {"text": message_text.TEST_MESSAGE}
        if message.digest:
            return _digest_body(message.unit, message.digest)
        if incident := message.incident:
            title, lines = message_text.incident_text(message.type, incident, message.alerts)
            return _body([title, *lines], incident["url"])
        alerts, verb = message.alerts, _verb(message)
        subject = "Alert" if len(alerts) == 1 else f"{len(alerts)} alerts"
        lines = [f"{subject} {verb}" + (f" in {message.unit}" if message.unit else "")]
        lines += [_alert_line(alert, with_outcome=verb != "raised") for alert in alerts]
        if message.type == outbox.RAISED:
            lines += advice_lines(alerts, MAX_ADVICE_LENGTH)
        return _body(lines)


def _digest_body(unit: str, digest: DigestMessage) -> dict[str, Any]:
    for version in digest_text.longest_first(digest):
        title, lines = digest_text.title_and_lines(unit, version)
        if utf16_length(_escape("\n".join([title, *lines, digest["url"]]))) <= MAX_LENGTH:
            break
    return _body([title, *lines], digest["url"])


def _verb(message: Message) -> str:
    """What happened to the alerts. Escalations and reminders also have the type `alert.raised`."""
    if message.type == outbox.RAISED:
        if all(alert.get("reminders") for alert in message.alerts):
            return "still open"
        if all(alert["escalations"] for alert in message.alerts):
            return "escalated"
    return message.type.partition(".")[2]


def _alert_line(alert: AlertView, with_outcome: bool) -> str:
    text = message_text.summary_with_outcome(alert) if with_outcome else alert["summary"]
    return f"• {text} {alert['url']}"


def _body(lines: list[str], link: str = "") -> dict[str, Any]:
    """If the message is too long, the lines are shortened and the link is kept."""
    ending = _escape(f"\n{link}" if link else "")
    text = truncate(_escape("\n".join(lines)), MAX_LENGTH - utf16_length(ending)) + ending
    return {"text": text, "mrkdwn": False, "unfurl_links": False}


def _escape(text: str) -> str:
    """Slack would read angle brackets as links and mentions."""
    return text.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")
