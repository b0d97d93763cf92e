"""From the outbox to the receivers.

- `grouping.py` groups notices about alerts into deliveries (messages).
- `refresh.py` adds deliveries that repeat open alerts, for receivers that would forget them.
- `dispatcher.py` sends each due delivery through its channel, records the result and retries.
"""
