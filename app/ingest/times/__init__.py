"""Times in the forms that exports and devices write, as microseconds since 1970 (UTC).

- timestamps.py parses one time, and timestamps_vectorized.py a whole column in a common form.
- date_order.py decides whether a file's dates have the day, the month or the year first.
- declared_zone.py finds a time zone that a table states in or above its header.
- local_time.py converts times that name no zone to UTC, also across daylight saving changes.
"""
