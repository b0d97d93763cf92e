"""The logic behind the routes, mostly one file for each resource. SQL belongs in `store`.

Start with `context`, which holds what all requests share, and `access`, which identifies callers.
"""
