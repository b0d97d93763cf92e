"""SQL tables and queries, the Redis queue, the embedded server, and settings."""

import algedonic_compat  # noqa: F401  (keeps the names of earlier releases importable)
