import re
from typing import Annotated, Literal

from pydantic import AfterValidator, Field

from app.api.schemas import fields
from app.api.schemas.fields import EXAMPLE_UNIT, Name, RequestBody
from app.ingest.read_options import UnitPath
from models.detector.priority import Priority
from workers.notify.channels.payloads import Format

_RESERVED_HEADERS = re.compile(
    "host|content-.*|transfer-encoding|connection|upgrade|te|expect|webhook-.*"
)


def _check_headers(headers: dict[str, str]) -> dict[str, str]:
    for name, value in headers.items():
        if not re.fullmatch(r"[A-Za-z0-9!#$%&'*+.^_`|~-]{1,100}", name):
            raise ValueError(f"{name!r} is no header's name")
        if _RESERVED_HEADERS.fullmatch(name.lower()):
            raise ValueError(f"{name} is set by the service")
        if not re.fullmatch(r"[!-~]([ -~]{0,3998}[!-~])?", value):
            raise ValueError(f"the value of {name} must be one line of ASCII, with no outer space")
    return headers


Url = Annotated[str, Field(max_length=2000, pattern=r"^[^\x00]*$")]
Priorities = Annotated[
    list[Priority] | None,
    Field(min_length=1, max_length=3, description="The priorities that it takes; null for all"),
]
Headers = Annotated[
    dict[str, str],
    Field(max_length=20, description="Sent with each message. Their values are not shown again."),
    AfterValidator(_check_headers),
]


class NewWebhook(RequestBody):
    model_config = fields.body_example({"url": "http://127.0.0.1:9000/hook", "unit": EXAMPLE_UNIT})

    url: Url = Field(description="An HTTP address, or one of Apprise's, such as mailtos://...")
    unit: UnitPath | None = Field(
        None, description="It hears of alerts that reach this unit (the root)"
    )
    format: Format = Field("algedonic", description="`apprise`, if the address is not HTTP")
    per: Literal["alert", "incident"] = Field(
        "alert", description="What each message is about; with `apprise`, always an incident"
    )
    priorities: Priorities = None
    name: Name | None = Field(None, description="For people, and for a configuration file")
    headers: Headers | None = None


class WebhookChanges(RequestBody):
    model_config = fields.body_example({"enabled": True})

    url: Url | None = None
    enabled: bool | None = None
    priorities: Priorities = None
    name: Name | None = None
    headers: Headers | None = None
