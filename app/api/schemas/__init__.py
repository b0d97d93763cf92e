"""The shapes of requests (pydantic models) and responses (TypedDicts), by resource.

`fields` and `pagination` hold what the resources share. Class names, docstrings and field
descriptions are public: they appear in /openapi.json and on /docs.
"""
