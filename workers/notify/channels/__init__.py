"""Receiver formats. Each value of a webhook's `format` is one `Channel` class in one file.

- `channel.py`: the base classes, and the `Message` that a channel sends. Start here.
- `registry.py`: the list of all channels.
- `algedonic.py`, `slack.py`, `alertmanager.py`, `apprise.py`: the channels.
- `message_text.py`, `digest_text.py`: sentences for people, shared by the channels that send text.
- `http_sender.py`, `address_guard.py`: the signed HTTP POST, and the addresses it may go to.
- `apprise_client.py`, `incident_chart.py`: the Apprise library, and the chart attached to messages.

docs/receivers.md explains how to add a format.
"""
