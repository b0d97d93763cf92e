"""Relations, live: stored observations of a unit's series in, `relation` alerts out.

A unit's series lie on many shards, so this reads what their workers have committed. The unit
belongs to the worker that holds the shard of its path.
"""
