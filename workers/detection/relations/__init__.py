"""Raises a `relation` alert when a series stops following the other series of its unit.

A unit's series are on many shards, so this reads what their workers have committed. The worker
that holds the shard of the unit's path monitors the unit. The mathematics is in
`models/detector/relations`.

monitor          the loop: reads new observations and advances each group
planner          lists the tiers, and the groups to advance
plans            the members of one group
reviews          splits a large tier into groups, again at each review
reading          reads the observations that relations use
group            one group's model: loading, advancing and saving it
relation_alerts  turns a group's findings into stored alerts
"""
