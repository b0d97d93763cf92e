"""SQL tables and queries, the Redis queue, the embedded server, and settings."""
