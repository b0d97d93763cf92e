"""ASGI middleware. A request passes `request_guard` first, and then `ingest_fast_path`."""
