"""Every open alert is delivered in the end, and delivery problems are visible until then."""

import subprocess
import threading
from functools import partial

import pytest

from store.alerts import outbox
from tests.rig.plant import noise, rows, stepping
from tests.rig.receiver import Receiver
from tests.rig.servers import certified
from workers.notify.channels import http_sender
from workers.notify.delivery import grouping
from workers.notify.escalation import alert_escalation
from workers.runtime import external_heartbeat


def delivered_types(receiver):
    return [m.json["type"].partition(".")[2] for m in receiver.messages if m.status < 300]


@pytest.mark.parametrize("per", ["alert", "incident"])
@pytest.mark.parametrize("failure", ["paused", "gone", "replaced", "moved", "down"])
def test_an_open_alert_is_delivered_whatever_happened_to_its_first_message(
    plant, receiver, failure, per
):
    plant.call("PATCH", "/v1/units/", {"remind_after": 0})
    path = f"/v1/webhooks/{plant.listen(receiver, per=per)['id']}"
    receiver.status = 410 if failure == "gone" else 503
    plant.feed("site/x", stepping())
    for _ in range(60 if failure == "down" else 3):
        plant.wait(1800)
    assert plant.troubles() == ["webhook"]
    if failure == "paused":
        plant.call("PATCH", path, {"enabled": False})
        assert plant.troubles() == ["webhook"]
    receiver.status = 204
    if failure == "replaced":
        plant.call("DELETE", path)
        plant.listen(receiver, per=per)
    elif failure != "down":
        plant.call(
            "PATCH", path, {"url": receiver.url} if failure == "moved" else {"enabled": True}
        )
    plant.wait(2400 if failure == "down" else 0)
    assert len(delivered_types(receiver)) == 1 and plant.troubles() == []
    plant.feed("site/x", 100 + noise(40, 1), first=160)
    assert delivered_types(receiver) == ["raised" if per == "alert" else "opened", "resolved"]


def run_concurrently(monkeypatch, module, name, act):
    """Start `act` on a thread just after that function first returns, inside its transaction."""
    thread, original = threading.Thread(target=act), getattr(module, name)

    def wrapped(*arguments):
        result = original(*arguments)
        if not thread.ident:
            thread.start()
            thread.join(1.5)  # it has finished by then, unless it waits for this transaction
        return result

    monkeypatch.setattr(module, name, wrapped)
    return thread


@pytest.mark.parametrize("how", ["created", "enabled"])
@pytest.mark.parametrize("first", ["alert", "webhook"])
def test_a_webhook_gets_an_alert_that_is_raised_while_it_is_being_added(
    make_plant, postgres, receiver, monkeypatch, first, how
):
    """Under PostgreSQL neither transaction sees the other's rows."""
    plant = make_plant(postgres.new_database())
    plant.feed("site/x", stepping()[:100])
    per = "alert" if first == "alert" else "incident"
    if how == "enabled":
        path = f"/v1/webhooks/{plant.listen(receiver, per=per)['id']}"
        plant.call("PATCH", path, {"enabled": False})

    def add_webhook():
        if how == "created":
            plant.listen(receiver, per=per)
        else:
            plant.call("PATCH", path, {"enabled": True})

    def step():
        plant.feed("site/x", stepping()[100:], first=100)

    if first == "alert":
        other = run_concurrently(monkeypatch, alert_escalation, "start", add_webhook)
        step()
    else:
        other = run_concurrently(monkeypatch, outbox, "schedule_catch_up", step)
        add_webhook()
    other.join()
    plant.settle()
    assert delivered_types(receiver) == ["raised" if per == "alert" else "opened"]


def test_a_webhook_that_is_paused_while_its_message_is_built_is_sent_nothing(
    make_plant, postgres, receiver, monkeypatch
):
    plant = make_plant(postgres.new_database())
    path = f"/v1/webhooks/{plant.listen(receiver)['id']}"
    plant.post(rows("site/x", stepping()))
    plant.filter()
    pause = partial(plant.call, "PATCH", path, {"enabled": False})
    other = run_concurrently(monkeypatch, outbox, "group_notices", pause)
    grouping.create_deliveries(plant.services)
    other.join()
    plant.settle()
    assert delivered_types(receiver) == []
    plant.call("PATCH", path, {"enabled": True})
    plant.settle()
    assert delivered_types(receiver) == ["raised"]


def test_a_resolution_never_arrives_without_its_alert_and_a_lost_one_is_sent_again(plant, receiver):
    path = f"/v1/webhooks/{plant.listen(receiver)['id']}"
    plant.feed("delivered", stepping())
    receiver.status = 503
    plant.feed("lost", stepping())
    for key in ("delivered", "lost"):
        plant.feed(key, 100 + noise(40, 1), first=160)
    plant.call("PATCH", path, {"enabled": False})
    receiver.status = 204
    plant.call("PATCH", path, {"enabled": True})
    plant.settle()
    assert [
        [a["series"] for a in receiver.alerts_received(f"alert.{t}")]
        for t in ("raised", "resolved")
    ] == [["delivered"]] * 2


@pytest.mark.parametrize("per", ["alert", "incident"])
def test_the_next_level_does_not_wait_for_a_webhook_that_is_gone(simple_plant, receiver, per):
    with Receiver() as gone:
        gone.status = 410
        simple_plant.listen(gone, "site", per=per)
        simple_plant.listen(receiver, per=per)
        simple_plant.feed("site/x", stepping())
    assert len(delivered_types(receiver)) == 1


@pytest.mark.parametrize("per", ["alert", "incident"])
def test_the_top_level_is_reminded_less_and_less_often_until_someone_acknowledges(
    simple_plant, receiver, per
):
    plant, hours = simple_plant, []
    plant.listen(receiver, per=per)
    plant.feed("site/x", stepping())
    for hour in range(4, 81, 4):
        before = len(receiver.messages)
        plant.wait(4 * 3600)
        hours += [hour] * (len(receiver.messages) - before)
    assert hours == [4, 12, 28, 52, 76]
    plant.call("POST", "/v1/alerts/acknowledge", {"unit": ""})
    plant.wait(86400)
    assert delivered_types(receiver)[6:] == ["acknowledged"]


@pytest.mark.parametrize("per", ["alert", "incident"])
def test_messages_fit_their_receivers_and_together_hold_every_alert(simple_plant, receiver, per):
    plant = simple_plant
    plant.call("PATCH", "/v1/units/site", {"instructions": "Öfen prüfen <sofort> " * 90})
    for format_ in ("algedonic", "slack"):
        plant.listen(receiver, url=f"{receiver.url}/{format_}", format=format_, per=per)
    plant.post([row for i in range(40) for row in rows(f"site/kiln {i}", stepping(seed=i))])
    plant.settle()
    texts = [m.json["text"] for m in receiver.messages if m.path == "/slack"]
    assert max(map(len, texts)) <= 2000 and max(len(m.body) for m in receiver.messages) <= 20_000
    for item in plant.items(f"/v1/{per}s"):
        for path in ("/algedonic", "/slack"):
            assert (
                sum(item["url"].encode() in m.body for m in receiver.messages if m.path == path)
                == 1
            )


def test_a_receiver_that_finds_a_message_too_large_gets_smaller_ones(simple_plant, receiver):
    simple_plant.listen(receiver)
    receiver.most_bytes = 5000
    simple_plant.post([row for i in range(12) for row in rows(f"site/s{i}", stepping(seed=i))])
    for _ in range(2):
        simple_plant.settle()
    assert len(receiver.alerts_received()) == 12 and simple_plant.troubles() == []


def test_the_start_of_an_error_reply_is_logged_without_the_token_in_the_url(
    plant, receiver, caplog
):
    plant.listen(receiver, url=f"{receiver.url}/hooks/token123")
    receiver.status, receiver.reply = 400, b"No route /hooks/token123:\0 too long " + b"x" * 99_999
    plant.feed("a", stepping())
    error = plant.items("/v1/deliveries")[0]["attempts"][0]["error"]
    assert error.startswith("the receiver answered 400: No route /***: too long xx")
    assert len(error) < 400 and "too long" in caplog.text and "token123" not in caplog.text


def test_a_unit_key_sees_that_a_root_webhook_fails_but_no_details_and_no_other_unit(
    simple_plant, receiver
):
    plant, receiver.status = simple_plant, 410
    plant.listen(receiver)
    plant.listen(receiver, "b")
    plant.feed("b/x", stepping())
    plant.feed("a/x", stepping())
    assert "410" not in plant.http.get("/readyz").text
    plant.http.headers.update(plant.key("read", "a"))
    assert plant.get("/v1/status")["warnings"] == ["a webhook is not receiving notifications"]
    assert plant.get(f"/v1/alerts/{plant.items('/v1/alerts')[0]['id']}")["deliveries"] == []


def test_the_heartbeat_is_called_only_while_the_whole_path_works(make_plant, receiver):
    with Receiver() as outside:
        plant = make_plant(heartbeat_url=f"{outside.url}/ping")

        def heartbeats(**options):
            outside.messages.clear()
            external_heartbeat.send_if_healthy(plant.services, **options)
            return len(outside.messages)

        assert heartbeats() == 0  # no worker
        plant.settle()
        assert (heartbeats(), heartbeats(is_filtering=lambda: False)) == (1, 0)
        plant.listen(receiver)
        receiver.status = 500
        plant.feed("a", stepping())
        plant.wait(2)
        assert heartbeats() == 0
        receiver.status = 204
        plant.wait(9)
        assert heartbeats() == 1
        plant.services.queue.redis.flushall()  # no API process says that it is listening
        assert heartbeats() == 0


def test_a_certificate_authority_in_the_system_store_is_trusted(tmp_path, monkeypatch, needs):
    openssl, certificate = needs("openssl"), tmp_path / "own.pem"
    server = certified(openssl, certificate)
    # OpenSSL finds the system's store by these variables. httpx alone reads only the file.
    monkeypatch.setenv("SSL_CERT_FILE", pytest.importorskip("certifi").where())
    monkeypatch.setenv("SSL_CERT_DIR", str(certificate.parent))
    with Receiver(server) as receiver:

        def send():
            http_sender.tls_context.cache_clear()
            url = receiver.url.replace("http://127.0.0.1", "https://hook.invalid")
            return http_sender.HttpSender([], 5, lambda _: ["127.0.0.1"]).send(
                url, "whsec_AAAA", "i", "{}", 0
            )

        assert "CERTIFICATE_VERIFY_FAILED" in send().error
        subprocess.run([openssl, "rehash", certificate.parent], check=True)
        assert send().status == 204
    http_sender.tls_context.cache_clear()
