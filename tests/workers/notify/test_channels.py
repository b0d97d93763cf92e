"""The conformance test of receiver formats. Every channel in the registry must pass it."""

import importlib
import inspect
import json
import pkgutil

import pytest
from standardwebhooks import Webhook

from store.clock import SECOND, to_datetime
from tests.rig.plant import stepping
from workers.notify import channels
from workers.notify.channels.channel import Channel, encode
from workers.notify.channels.registry import CHANNELS, DEFAULT_CHANNEL, channel_for

# The URL scheme with which a channel posts JSON to the test receiver, if it is not "http".
SCHEMES = {"apprise": "json"}
PASSWORD = "s3cret-word"
SERIES = "site/Öfen/heat"


@pytest.fixture(params=CHANNELS, ids=lambda channel: channel.name)
def channel(request):
    return request.param


@pytest.fixture
def plant(simple_plant):
    return simple_plant


@pytest.fixture
def add_webhook(plant, channel, receiver):
    receiver.status = 200
    url = receiver.url.replace("http://", f"{SCHEMES.get(channel.name, 'http')}://me:{PASSWORD}@")

    def add(**fields):
        body = {"url": url, "format": channel.name, "priorities": None, **fields}
        return plant.call("POST", "/v1/webhooks", body)

    return add


def text_of(message):
    return json.dumps(message.json, ensure_ascii=False)


def test_every_channel_class_is_registered_under_its_own_name():
    modules = pkgutil.iter_modules(channels.__path__, f"{channels.__name__}.")
    classes = {
        member
        for module in modules
        for member in vars(importlib.import_module(module.name)).values()
        if inspect.isclass(member) and issubclass(member, Channel) and hasattr(member, "name")
    }
    assert classes == {type(channel) for channel in CHANNELS}
    assert all(channel_for(channel.name) is channel for channel in CHANNELS)


def test_a_stored_format_that_no_longer_exists_gets_the_default():
    assert channel_for("removed") is DEFAULT_CHANNEL


def test_the_api_offers_every_format_with_its_label(plant):
    schema = plant.get("/openapi.json")["components"]["schemas"]["NewWebhook"]["properties"]
    assert schema["format"]["enum"] == [channel.name for channel in CHANNELS]
    assert schema["format"]["x-labels"] == {channel.name: channel.label for channel in CHANNELS}


def test_a_test_message_arrives_and_is_signed_if_the_channel_says_so(
    plant, channel, receiver, add_webhook
):
    webhook = add_webhook()
    delivery = plant.call("POST", f"/v1/webhooks/{webhook['id']}/test")
    plant.settle()
    [message] = receiver.messages
    assert plant.get(f"/v1/deliveries/{delivery['id']}")["status"] == "delivered"
    assert "test" in text_of(message).lower()
    assert (webhook["secret"] is not None) == channel.is_signed
    if channel.is_signed:
        sent_at = to_datetime(int(message.headers["webhook-timestamp"]) * SECOND)
        signature = Webhook(webhook["secret"]).sign(delivery["id"], sent_at, message.body.decode())
        assert message.headers["webhook-signature"] == signature


@pytest.mark.parametrize("per", ["alert", "incident"])
def test_a_fault_is_sent_with_its_series_and_link_and_then_its_resolution(
    plant, channel, receiver, add_webhook, per
):
    if per == "alert" and channel.incidents_only:
        body = {"url": receiver.url, "format": channel.name, "per": per}
        assert plant.http.post("/v1/webhooks", json=body).status_code == 422
        return
    add_webhook(per=per)
    plant.feed(SERIES, stepping())
    [subject] = plant.items(f"/v1/{per}s")
    assert SERIES in text_of(receiver.messages[0])
    assert subject["url"] in text_of(receiver.messages[0])
    for action in ("acknowledge", "resolve"):
        plant.call("POST", f"/v1/{per}s/{subject['id']}/{action}")
        plant.settle()
    assert text_of(receiver.messages[-1]) != text_of(receiver.messages[0])
    log = [plant.get(f"/v1/deliveries/{item['id']}") for item in plant.items("/v1/deliveries")]
    assert {delivery["status"] for delivery in log} == {"delivered"}
    assert {f"{per}.acknowledged", f"{per}.resolved"} <= {delivery["type"] for delivery in log}


def test_a_digest_is_sent_with_its_series_or_is_refused(plant, channel, receiver, add_webhook):
    digest = {"per": "digest", "at": ["00:01"]}
    if not channel.accepts_digests:
        body = {"url": receiver.url, "format": channel.name, **digest}
        assert "cannot send a digest" in plant.http.post("/v1/webhooks", json=body).text
        return
    add_webhook(**digest)
    plant.feed(SERIES, stepping())
    plant.wait(60)
    [message] = receiver.messages
    assert SERIES in text_of(message) and "/#/incidents" in text_of(message)


def test_a_failed_attempt_is_retried_and_the_password_is_never_shown(plant, receiver, add_webhook):
    webhook = add_webhook()
    receiver.status = 500
    plant.feed(SERIES, stepping())
    shown = [str(webhook), plant.http.get("/v1/webhooks").text]
    receiver.status = 200
    plant.wait(2)
    [delivery] = (d for d in plant.items("/v1/deliveries") if d["type"] != "alert.refreshed")
    assert [bool(attempt["error"]) for attempt in delivery["attempts"]] == [True, False]
    shown += [str(delivery), plant.http.get("/v1/configuration").text]
    assert PASSWORD not in " ".join(shown)


@pytest.mark.parametrize("per", ["alert", "incident"])
def test_what_is_open_is_refreshed_only_if_the_channel_needs_it(
    plant, channel, receiver, add_webhook, per
):
    add_webhook(per="incident" if channel.incidents_only else per)
    plant.feed(SERIES, stepping())
    receiver.messages.clear()
    plant.wait(61)
    assert [SERIES in text_of(message) for message in receiver.messages] == (
        [True] if channel.needs_refresh else []
    )
    latest = plant.get(f"/v1/deliveries/{plant.items('/v1/deliveries')[0]['id']}")
    assert (latest["type"] == "alert.refreshed") == channel.needs_refresh


def test_splitting_keeps_every_alert_in_order_and_within_the_limits(plant, channel):
    plant.feed(SERIES, stepping())
    [alert] = plant.items("/v1/alerts")
    alerts = [alert | {"id": f"alert-{number}"} for number in range(100)]
    for max_bytes in (None, 5000):
        parts = list(channel.split("site", alerts, max_bytes))
        assert [alert for part in parts for alert in part] == alerts
        assert all(channel.fits("site", part) for part in parts)
        if limit := max_bytes or channel.max_bytes:
            assert max(len(encode(part)) for part in parts) <= limit
    assert list(channel.split("site", alerts[:2], 1)) == [alerts[:1], alerts[1:2]]


def test_an_invalid_url_is_refused(plant, channel):
    body = {"url": "nowhere://", "format": channel.name}
    assert plant.http.post("/v1/webhooks", json=body).status_code == 422
