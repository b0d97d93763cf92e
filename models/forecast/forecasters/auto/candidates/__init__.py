"""The forecasts that `auto` tries, and the series as they see it."""
