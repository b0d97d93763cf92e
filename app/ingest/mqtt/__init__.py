"""Observations from an MQTT broker. docs/mqtt.md states the delivery guarantees.

- subscriber.py is the entry point: the thread that holds the lease, connects and reconnects.
- broker_session.py is one connection, and broker_settings.py validates its settings.
- inbox.py buffers received messages, queues their observations, and only then acknowledges them.
- message_parser.py turns one message into observations.
"""
