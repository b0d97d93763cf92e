"""The edge: HTTP routes, input formats, the dashboard and the command line."""
