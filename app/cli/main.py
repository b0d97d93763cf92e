"""The entry point of the `algedonic` command. It turns expected errors into one-line messages."""
# ruff: noqa: E402

import gc
import os

# This must be set before NumPy loads. Our matrices are small, and idle BLAS threads would busy-wait
# and take processor time from the worker.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# Collect garbage less often: importing and parsing create many objects, but little garbage.
gc.set_threshold(50_000)

import io
import sys
from importlib.metadata import version
from importlib.resources import files
from typing import Annotated

import redis
import typer
from pydantic import ValidationError

from app.cli import admin, configure, detect, forecast, send, serve
from app.services.validation_errors import format_validation_errors
from models.errors import Unsuitable
from store.db.database import DriverError
from store.errors import Refused
from workers.runtime.logs import summarize_error

cli = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
for command in (
    serve.serve,
    serve.api,
    serve.worker,
    detect.detect,
    forecast.forecast,
    send.send,
    admin.migrate,
    admin.backup,
    admin.restore,
    admin.repair_queue,
):
    cli.command()(command)
cli.command("compile")(admin.compile_kernels)
cli.add_typer(admin.key_commands, name="keys")
cli.add_typer(configure.config, name="config")


@cli.command()
def example() -> None:
    """Print example data as CSV: twenty hours of a simulated kiln."""
    sys.stdout.write(files("app").joinpath("example.csv").read_text())


def _show_version(requested: bool) -> None:
    if requested:
        print(version("algedonic"))
        raise typer.Exit


@cli.callback()
def _algedonic(
    _: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
) -> None:
    """A plant monitor that alerts on steps and slope changes, with no thresholds to tune."""


def _describe_validation_error(error: ValidationError) -> str:
    """For the service's own settings, name the environment variable and not the field."""
    errors = error.errors()
    if error.title == "Config":
        for each in errors:
            each["loc"] = (f"ALGEDONIC_{each['loc'][0]}".upper(),)
    return format_validation_errors(errors)


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):  # escape characters that the terminal cannot show
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        cli()
    except (Refused, Unsuitable) as error:
        sys.exit(f"algedonic: {error}")
    except ValidationError as error:
        sys.exit(f"algedonic: {_describe_validation_error(error)}")
    except (DriverError, redis.RedisError) as error:
        component = "queue" if isinstance(error, redis.RedisError) else "database"
        sys.exit(f"algedonic: cannot use the {component}: {summarize_error(error)}")
    except OSError as error:
        file = f"{error.filename}: " if error.filename else ""
        sys.exit(f"algedonic: {file}{error.strerror or error}")
