"""The commands that run the service."""

from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Annotated

import typer

from app.cli import flags

Host = Annotated[
    str,
    typer.Option(
        help="The address to listen on. Except for loopback, it needs a key or --allow-open."
    ),
]
Port = Annotated[int, typer.Option(min=0, max=65535, help="The port to listen on.")]
AllowOpen = Annotated[
    bool | None,
    typer.Option("--allow-open", help="Allow anyone, on any address, until a key is created."),
]


def serve(
    host: Host = "127.0.0.1",
    port: Port = 8000,
    data_dir: flags.DataDir = None,
    demo: Annotated[bool, typer.Option("--demo", help="Send data from a simulated plant.")] = False,
    allow_open: AllowOpen = None,
) -> None:
    """Run the whole service: the API, workers and, by default, embedded Valkey and SQLite."""
    from app.server import supervisor

    with ExitStack() as stack:
        if demo and not data_dir:
            data_dir = Path(stack.enter_context(TemporaryDirectory(prefix="algedonic-demo-")))
        config = flags.load_config(data_dir=data_dir, allow_open=allow_open)
        supervisor.serve(config, host, port, demo)


def api(
    host: Host = "127.0.0.1",
    port: Port = 8000,
    data_dir: flags.DataDir = None,
    allow_open: AllowOpen = None,
) -> None:
    """Run one API process. Any number of them can share one database and one Redis."""
    from app.server import supervisor

    supervisor.run_api(flags.load_config(data_dir=data_dir, allow_open=allow_open), host, port)


def worker(
    data_dir: flags.DataDir = None,
    check: Annotated[
        bool,
        typer.Option("--check", help="Start nothing. Exit with 0 if a worker runs on this host."),
    ] = False,
) -> None:
    """Run one worker process. Any number of them can share one database and one Redis."""
    from workers.runtime import process

    config = flags.load_config(data_dir=data_dir)
    if check:
        raise typer.Exit(not process.is_running_on_this_host(config))
    process.main(config)
