"""InfluxDB line protocol.

line_protocol.py is the plain parser, which defines the result. line_protocol_compiled.py gives the
same result faster.
"""
