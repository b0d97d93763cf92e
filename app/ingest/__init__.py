"""Input formats. `reader.read` is the one way in for files and for POST /v1/observations."""
