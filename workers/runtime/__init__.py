"""How a worker runs.

- `process`: the entry point of a worker process
- `worker`: its background loops, one on each thread
- `health_checks`, `external_heartbeat`: finding health problems, and pinging an outside monitor
- `forecasting`, `search_jobs`: long computations, which run in child processes
- `child_setup`, `logs`: set-up that the API and the workers share
"""
