"""Forecasters. `methods.forecast` is the way in; docs/forecasts.md describes each."""
