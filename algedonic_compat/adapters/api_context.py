"""Attributes that the API's `Context` had in earlier releases."""

from operator import attrgetter

influx_keys = property(attrgetter("fast_parsers.influx_keys"))
prometheus_keys = property(attrgetter("fast_parsers.prometheus_keys"))
