"""Signatures, retries, the order of messages, and the address guard."""

import socket

import pytest
from standardwebhooks import Webhook

from store import clock
from tests.rig import servers
from tests.rig.plant import noise, rows, stepping
from tests.rig.receiver import Receiver
from workers.notify.channels import address_guard
from workers.notify.channels.http_sender import HttpSender
from workers.notify.delivery import grouping

SECRET = "whsec_" + "A" * 32


def test_a_message_is_signed_keeps_its_id_over_retries_and_is_logged(plant, receiver):
    plant.now, receiver.status = clock.now() - 10 * clock.SECOND, 500
    secret = plant.listen(receiver)["secret"]
    plant.feed("a", stepping())
    receiver.status = 200
    plant.wait(0.5)
    assert len(receiver.messages) == 1
    plant.wait(2)
    first, second = (message.headers for message in receiver.messages)
    assert first["webhook-id"] == second["webhook-id"]
    assert first["webhook-timestamp"] != second["webhook-timestamp"]
    body = Webhook(secret).verify(receiver.messages[1].body, second)
    alert = body["data"]["alerts"][0]
    assert body["type"] == "alert.raised" and alert["url"].endswith(alert["id"])
    [logged] = plant.items("/v1/deliveries")
    assert logged["status"] == "delivered"
    assert [attempt["status"] for attempt in logged["attempts"]] == [500, 200]


def test_a_delivery_fails_after_about_a_day_and_can_be_redelivered(simple_plant, receiver):
    plant, receiver.status = simple_plant, 503
    plant.listen(receiver)
    plant.feed("a", stepping())
    began = plant.now
    while (logged := plant.items("/v1/deliveries")[0])["status"] == "pending":
        plant.wait(1800)
    assert 0.7 < (plant.now - began) / clock.DAY < 1.4
    receiver.status = 204
    plant.call("POST", f"/v1/deliveries/{logged['id']}/redeliver")
    plant.settle()
    assert len(receiver.alerts_received()) == 1
    assert receiver.messages[-1].headers["webhook-id"] == logged["id"]


def test_retry_after_is_honoured_redirects_are_not_followed_and_410_disables(
    simple_plant, receiver
):
    plant, webhook = simple_plant, simple_plant.listen(receiver)
    receiver.status = 307
    receiver.headers = {"Retry-After": "120", "Location": f"{receiver.url}/moved"}
    plant.feed("a", stepping())
    plant.wait(119)
    assert [message.path for message in receiver.messages] == ["/"]
    receiver.status = 410
    plant.wait(2)
    plant.feed("b", stepping())
    assert len(receiver.messages) == 2 and not plant.get(f"/v1/webhooks/{webhook['id']}")["enabled"]


def test_a_resolution_is_never_delivered_before_its_alert(plant, receiver):
    plant.listen(receiver)
    receiver.status = 500
    plant.feed("a", stepping())
    receiver.status = 204
    plant.feed("a", 100 + noise(40, 1), first=160)
    plant.wait(2)
    assert [m.json["type"] for m in receiver.messages] == [
        "alert.raised",
        "alert.raised",
        "alert.resolved",
    ]


def test_a_hanging_and_a_dead_receiver_do_not_delay_the_others(make_plant, receiver):
    plant = make_plant(webhook_timeout=100)
    with Receiver() as hanging:
        hanging.answering.clear()
        plant.listen(hanging)
        plant.call("POST", "/v1/webhooks", {"url": f"http://127.0.0.1:{servers.free_port()}"})
        plant.listen(receiver)
        plant.post(rows("a", stepping()))
        plant.filter()
        grouping.create_deliveries(plant.services)
        plant.delivery.dispatch()
        assert servers.until(receiver.alerts_received) and not hanging.messages
    plant.delivery.wait(30)


def test_a_test_message_arrives_and_slack_text_cannot_mention_anyone(simple_plant, receiver):
    webhook = simple_plant.listen(receiver, format="slack")
    simple_plant.call("POST", f"/v1/webhooks/{webhook['id']}/test")
    simple_plant.feed("<!channel> & co", stepping())
    ping, alert = (message.json["text"] for message in receiver.messages)
    assert "test" in ping and "&lt;!channel&gt; &amp; co stepped up" in alert and "<!" not in alert


def test_a_real_alertmanager_shows_one_alert_while_it_is_open_and_then_none(
    simple_plant, tmp_path, needs
):
    needs("prometheus-alertmanager")
    plant, plant.now = simple_plant, clock.now() - 200 * clock.SECOND
    with servers.alertmanager(tmp_path) as peer:
        plant.call("POST", "/v1/webhooks", {"url": peer.url, "format": "alertmanager"})
        plant.feed("site/température", stepping()[:124])
        [first] = peer.http.get("/api/v2/alerts").json()
        plant.feed("site/température", stepping()[124:], first=124)
        plant.wait(61)
        [again] = peer.http.get("/api/v2/alerts").json()
        assert again["labels"]["series"] == "site/température" and again["endsAt"] > first["endsAt"]
        plant.call("POST", f"/v1/alerts/{again['labels']['alert_id']}/resolve")
        plant.settle()
        assert peer.http.get("/api/v2/alerts").json() == []


@pytest.fixture
def no_connections(monkeypatch):
    def refuse(*_):
        raise AssertionError("the guard let a connection be attempted")

    monkeypatch.setattr(socket.socket, "connect", refuse)


@pytest.mark.parametrize(
    "address",
    [
        "169.254.0.7",
        "fe80::7%eth0",
        "::ffff:169.254.0.7",
        "64:ff9b::a9fe:7",
        "0.0.0.0",
        "224.0.0.9",
    ],
)
def test_a_name_that_resolves_to_a_forbidden_address_is_refused_with_no_connection(
    address, no_connections
):
    sender = HttpSender([], 1, lambda host: ["127.0.0.1", address])
    result = sender.send("http://hook.invalid/", SECRET, "id", "{}", 0)
    assert result.is_permanent and "link-local" in result.error


def test_an_allow_list_refuses_other_addresses_with_no_connection(no_connections):
    allowed = ["*.plant.invalid", "127.0.0.8/30"]
    sender = HttpSender(allowed, 1, lambda host: ["127.0.0.1"])
    result = sender.send("http://hook.invalid/", SECRET, "id", "{}", 0)
    assert "ALGEDONIC_WEBHOOK_ALLOW" in result.error
    address_guard.check_address("a.plant.invalid", "127.0.0.1", allowed)
    address_guard.check_address("hook.invalid", "127.0.0.9", allowed)
    with pytest.raises(address_guard.ForbiddenAddress):
        address_guard.check_url("http://169.254.0.7/", ["169.254.0.0/16"])


def test_the_sender_connects_to_the_address_that_was_checked(receiver):
    url = receiver.url.replace("127.0.0.1", "user:word@hook.invalid")
    sender = HttpSender([], 5, lambda host: ["127.0.0.1"])
    assert sender.send(url, SECRET, "id", "{}", 0).status == 204
    headers = receiver.messages[0].headers
    assert headers["host"].startswith("hook.invalid:")
    assert headers["authorization"] == "Basic dXNlcjp3b3Jk"


def test_a_disabled_webhook_gets_nothing_and_catches_up_when_enabled(plant, receiver):
    path = f"/v1/webhooks/{plant.listen(receiver)['id']}"
    plant.feed("ends", stepping())
    plant.call("PATCH", path, {"enabled": False})
    plant.feed("ends", 100 + noise(40, 1), first=160)
    plant.feed("begins", stepping())
    assert len(receiver.messages) == 1
    plant.call("PATCH", path, {"enabled": True})
    plant.settle()
    assert [a["series"] for a in receiver.alerts_received()] == ["ends", "begins"]
    assert [a["series"] for a in receiver.alerts_received("alert.resolved")] == ["ends"]


def test_an_alert_of_a_deleted_series_does_not_arrive_after_its_resolution(plant, receiver):
    plant.listen(receiver)
    receiver.status = 500
    plant.feed("a", stepping())
    receiver.status = 204
    plant.call("DELETE", "/v1/series/a")
    plant.wait(60)
    assert receiver.messages[-1].json["type"] == "alert.resolved" and not receiver.alerts_received()


@pytest.mark.parametrize("path", ["/am", "/am/", "/am/api/v2/alerts"])
def test_an_alertmanager_url_may_have_a_path_prefix(simple_plant, receiver, path):
    webhook = simple_plant.listen(receiver, url=receiver.url + path, format="alertmanager")
    assert webhook["url"] == f"{receiver.url}/am/api/v2/alerts"
