"""The logic behind the routes. SQL belongs in `store`.

Most files have the name of the route file that calls them. The others are:

- `context`: the connections and caches that all requests share
- `access`: identifies callers, and keeps them inside their unit
- `settings`, `unit_tree`, `chart_data`: behind the routes for series, units and observations
- `status`, `metrics`, `set_aside`, `overview`: behind the health and dashboard routes
- `process_pool`: runs forecasts and backtests in other processes
- `forecast_inputs`, `replay`, `validation_errors`: shared with the command line
"""
