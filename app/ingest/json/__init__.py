"""JSON and NDJSON as observations.

1. document_layouts.py finds the list of rows in a document.
2. json_reader.py, the entry point, reads each row. A row is usually one observation.
3. wide_objects.py flattens a row that has a field for each series.
"""
