"""From stored alerts to messages.

- `incidents/`: decides when an incident pages.
- `escalation/`: decides which unit's receivers are notified, and when to remind them.
- `routing`: which receivers are on duty, and want a given priority.
- `timetable`: makes each digest when it is due.
- `delivery/`: groups messages, sends them and retries.
- `channels/`: one class for each format of message.
"""
