"""Prometheus remote write.

remote_write.py is the plain decoder, which defines the result. remote_write_compiled.py gives the
same result faster. counter_classifier.py decides which series are counters.
"""
