"""The commands that run the service."""

from contextlib import nullcontext
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Annotated

import typer

from app.cli import flags

Host = Annotated[str, typer.Option(help="Any but loopback needs API keys, or --allow-open.")]
Port = Annotated[int, typer.Option(min=0, max=65535)]
AllowOpen = Annotated[
    bool | None,
    typer.Option("--allow-open", help="Let anyone in on any address while there are no keys."),
]


def serve(
    host: Host = "127.0.0.1",
    port: Port = 8000,
    data_dir: flags.DataDir = None,
    demo: Annotated[bool, typer.Option("--demo", help="Feed it a simulated plant.")] = False,
    allow_open: AllowOpen = None,
) -> None:
    """Run everything: the API, a worker, and unless told of others, Valkey and SQLite."""
    from app.server import supervisor

    with (
        TemporaryDirectory(prefix="algedonic-demo-")
        if demo and not data_dir
        else nullcontext() as scratch
    ):
        config = flags.load_config(
            data_dir=Path(scratch) if scratch else data_dir, allow_open=allow_open
        )
        supervisor.serve(config, host, port, demo)


def api(
    host: Host = "127.0.0.1",
    port: Port = 8000,
    data_dir: flags.DataDir = None,
    allow_open: AllowOpen = None,
) -> None:
    """Run one API process. Any number may share a database and a Redis."""
    from app.server import supervisor

    supervisor.run_api(flags.load_config(data_dir=data_dir, allow_open=allow_open), host, port)


def worker(
    data_dir: flags.DataDir = None,
    check: Annotated[
        bool, typer.Option("--check", help="Only ask whether one is alive on this host.")
    ] = False,
) -> None:
    """Run one worker process. Any number may share a database and a Redis."""
    from workers.runtime import process

    config = flags.load_config(data_dir=data_dir)
    if check:
        raise typer.Exit(not process.is_running_on_this_host(config))
    process.main(config)
