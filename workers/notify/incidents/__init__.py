"""Incidents, live: when one pages, how far it has climbed, and what each receiver is owed.

Nothing here reacts to an event. Whatever touches an alert asks for a review of its incident, and
the review compares how things stand with what has been told.
"""
