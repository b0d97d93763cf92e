"""The HTTP API.

- `application`: builds the FastAPI application
- `routes/`: one file for each resource. A route parses, authorises and calls `app.services`
- `schemas/`: the shapes of requests and responses
- `middleware/`: what runs before routing
- `dependencies`: the `Context` and the authorised `Caller` that routes receive
- `request_body`, `responses`, `csv_export`, `problems`: reading requests and building responses
"""
