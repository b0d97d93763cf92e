"""The command line's entry point."""

import gc
import io
import os
import sys
from importlib.metadata import version
from importlib.resources import files
from typing import Annotated

import redis
import sqlalchemy as sa
import typer
from pydantic import ValidationError

from app.cli import admin, configure, detect, forecast, send, serve
from app.services.validation_errors import format_validation_errors
from models.errors import Unsuitable
from store.errors import Refused
from workers.runtime.logs import summarize_error

# Before numpy loads. The matrices here are small, and idle BLAS threads spin against the worker.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
gc.set_threshold(50_000)  # importing and parsing make objects by the thousand, and little garbage

cli = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
for command in (serve.serve, serve.api, serve.worker, detect.detect, forecast.forecast, send.send):
    cli.command()(command)
for chore in (admin.migrate, admin.backup, admin.restore, admin.repair_queue):
    cli.command()(chore)
cli.command("compile")(admin.compile_kernels)
cli.add_typer(admin.key_commands, name="keys")
cli.add_typer(configure.config, name="config")


@cli.command()
def example() -> None:
    """Print twenty hours of a simulated kiln as CSV, to try things on."""
    sys.stdout.write(files("app").joinpath("example.csv").read_text())


def _show_version(asked: bool) -> None:
    if asked:
        print(version("algedonic"))
        raise typer.Exit


@cli.callback()
def _algedonic(
    _: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
) -> None:
    """A plant monitor that alerts on steps and slope changes, with no thresholds to tune."""


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):  # a name that the terminal cannot show is no crash
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        cli()
    except (Refused, Unsuitable) as error:
        sys.exit(f"algedonic: {error}")
    except ValidationError as error:
        prefix = "ALGEDONIC_" if error.title == "Config" else ""
        named = [
            e | {"loc": (f"{prefix}{e['loc'][0]}".upper(),)} if prefix else e
            for e in error.errors()
        ]
        sys.exit(f"algedonic: {format_validation_errors(named)}")
    except (sa.exc.DBAPIError, redis.RedisError) as error:
        part = "queue" if isinstance(error, redis.RedisError) else "database"
        sys.exit(f"algedonic: cannot use the {part}: {summarize_error(error)}")
    except OSError as error:
        sys.exit(
            f"algedonic: {error.filename or ''}: {error.strerror or error}".replace(": : ", ": ")
        )
