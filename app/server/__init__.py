"""The processes behind `algedonic serve` and `algedonic api`.

- `supervisor`: starts the HTTP server and, for `serve`, the queue and the workers
- `child_processes`: starts, restarts and stops the child processes
- `demo`: the simulated plant of `serve --demo`
"""
