"""The HTTP routes, one file for each resource.

To add a route, write its logic in `app.services`, and declare its response as `app.api.responses`
shows. Add a new file to `ROUTE_MODULES` in `app.api.application`.
"""
