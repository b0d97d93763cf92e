"""Settings, silences, joints and receivers as one document that can be kept in version control.

`export.py` makes the document from the database, and `apply.py` makes the database match one.
"""
