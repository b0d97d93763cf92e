"""The edge: HTTP routes, input formats, the dashboard and the command line."""

import algedonic_compat  # noqa: F401  (keeps the names of earlier releases importable)
