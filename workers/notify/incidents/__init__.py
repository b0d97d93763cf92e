"""Notifications about incidents.

Nothing here reacts to single events. Any change to an alert requests a *review* of its incident,
and the review compares the incident's current state with what the receivers have been sent.

incident_review    decides whether an incident pages, and applies the escalation policy
incident_messages  decides which message each receiver needs next, and queues it
"""
