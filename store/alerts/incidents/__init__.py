"""Incidents in the database. `models.detector.incidents` has the grouping and paging rules.

incidents         reading and updating incidents, their lock, and the queue of reviews
assignment        choosing the incident that a new alert joins
incident_actions  acknowledging, closing and unmarking a whole incident
incident_queries  lists and timelines for the API
incident_view     the JSON view of an incident
sent_messages     what each webhook was last sent about an incident
"""
