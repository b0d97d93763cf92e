"""The HTML report of `algedonic detect --report`: one file, with no scripts or external links.

`page.py` lays out the report, `charts.py` draws its charts, and `markup.py` builds the HTML.
"""
