"""Commands that work on the database itself."""

import multiprocessing
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path
from typing import Annotated

import numpy as np
import redis
import sqlalchemy as sa
import typer

from app.cli import flags
from store import clock
from store.db import backup as backups
from store.db import schema
from store.db.database import Database
from store.errors import Refused
from store.paths import key_problem
from store.queue import embedded, log_repair
from store.queue.streams import Queue
from store.settings import api_keys as stored_keys
from store.settings.config import Config

key_commands = typer.Typer(no_args_is_help=True, help="Make, list and revoke API keys.")
DRAIN_SECONDS = 60


@contextmanager
def _open_database(config: Config, must_exist: bool = False) -> Iterator[Database]:
    """With `must_exist`, a command in the wrong place fails, and makes no second installation."""
    file = sa.make_url(config.database).database if config.database.startswith("sqlite") else None
    if must_exist and file and not Path(file).is_file():
        raise Refused(
            f"there is no installation in {Path(file).parent}; pass the service's --data-dir, "
            "or set its ALGEDONIC_DATABASE_URL"
        )
    with closing(Database(config.database)) as database:
        database.check_version()
        with database.read() as connection:
            is_new = schema.version(connection) is None
        if is_new and must_exist:
            raise Refused("there is no installation in that database; check ALGEDONIC_DATABASE_URL")
        schema.migrate(database)
        if is_new:
            flags.stderr.print(f"this is a new, empty installation, in {file or 'the database'}")
        yield database


def migrate(data_dir: flags.DataDir = None) -> None:
    """Bring the database up to this release. The service also does so when it starts."""
    with _open_database(flags.load_config(data_dir=data_dir)):
        print(f"the database is at schema {schema.known_versions()[-1]}")


def backup(file: Path, data_dir: flags.DataDir = None) -> None:
    """Copy the whole database to FILE, while the service runs if need be."""
    config, began = flags.load_config(data_dir=data_dir), clock.now()
    with _open_database(config, must_exist=True) as database:
        with closing(Queue(embedded.redis_url(config), 0)) as queue, suppress(redis.RedisError):
            while (
                queue.oldest_entry_time() or began
            ) < began:  # let what has been accepted reach the database
                if clock.now() - began > DRAIN_SECONDS * clock.SECOND:
                    flags.stderr.print(
                        "the queue is not draining; what it holds is not in this backup"
                    )
                    break
                time.sleep(0.1)
        backups.back_up(database, file)
    print(f"wrote {file} ({file.stat().st_size:,} bytes)")


def restore(file: Path, data_dir: flags.DataDir = None) -> None:
    """Fill an empty database, SQLite or PostgreSQL, from a backup. Stop the service first."""
    config = flags.load_config(data_dir=data_dir)
    with ExitStack() as stack:
        if not config.database_url:
            stack.enter_context(embedded.lock_data_folder(config.data_dir))
        backups.restore(stack.enter_context(_open_database(config)), file)
    print(f"restored {file}")


def repair_queue(data_dir: flags.DataDir = None) -> None:
    """Save what is intact in the embedded queue's damaged log. Stop the service first."""
    folder = flags.load_config(data_dir=data_dir).data_dir
    if not (folder / "queue").is_dir():
        raise Refused(f"there is no queue in {folder}; pass the service's --data-dir")
    with embedded.lock_data_folder(folder):
        found = log_repair.find_damage(folder / "queue")
        for damage in found:
            size, copy = damage.path.stat().st_size, log_repair.repair(damage)
            lost = size - damage.path.stat().st_size
            print(f"cut {lost:,} of {size:,} bytes from {damage.path}; a copy is at {copy}")
    if not found:
        print("the queue's log is whole")


@key_commands.command("create")
def create_key(
    name: Annotated[str, typer.Argument(help="Who or what it is for.")] = "",
    scope: Annotated[
        stored_keys.Scope, typer.Option(help="operate can also read; admin can do all.")
    ] = "admin",
    unit: Annotated[str, typer.Option(help="Confine it to this unit.")] = "",
    data_dir: flags.DataDir = None,
) -> None:
    """Make a key and print it, once. From the first key on, every request needs one."""
    if unit and (problem := key_problem(unit)):
        raise Refused(f"--unit: {problem}")
    config = flags.load_config(data_dir=data_dir)
    # A key may come before the first start, but only in a place that has been named.
    is_named = bool({"data_dir", "database_url"} & config.model_fields_set)
    with (
        _open_database(config, must_exist=not is_named) as database,
        database.write() as connection,
    ):
        id_, key = stored_keys.create(connection, name or scope, scope, unit, clock.now())
    place = "the database" if config.database_url else config.data_dir
    flags.stderr.print(
        f"made {id_} ({scope}, {unit or 'every unit'}) in {place}; it is not shown again"
    )
    print(key)


@key_commands.command("list")
def list_keys(data_dir: flags.DataDir = None) -> None:
    """Print each key's id, scope, unit, state and name."""
    with (
        _open_database(flags.load_config(data_dir=data_dir), must_exist=True) as database,
        database.read() as connection,
    ):
        for row in stored_keys.all_keys(connection):
            print(
                row.id,
                row.scope,
                row.unit or "*",
                "revoked" if row.revoked_at else "active",
                row.name,
                sep="\t",
            )


@key_commands.command("revoke")
def revoke_key(id: str, data_dir: flags.DataDir = None) -> None:
    """Revoke a key by its id. It stops working within about a second."""
    with (
        _open_database(flags.load_config(data_dir=data_dir), must_exist=True) as database,
        database.write() as connection,
    ):
        stored_keys.revoke(connection, id, clock.now())
    print(f"revoked {id}")


def _compile_filter() -> None:
    from workers.runtime.worker import warm_up

    warm_up()


def compile_kernels() -> None:
    """Compile every numerical kernel now, rather than each at its first use."""
    from app.ingest.compiled_readers import CompiledReaders
    from models.forecast import methods
    from models.forecast.options import METHODS, AutoOptions
    from models.forecast.task import Task

    beside = multiprocessing.get_context("spawn").Process(target=_compile_filter)
    beside.start()
    CompiledReaders(Config()).load()
    task = Task(np.random.default_rng(0).uniform(1, 2, 20), 1)
    for method in ("particle", "bass", "dlm"):
        if method == "dlm":  # it uses the filter
            beside.join()
        methods.forecast(method, task, METHODS[method]())
    methods.forecast("auto", Task(np.tile(task.y, 5), 1), AutoOptions(season=20))
    raise typer.Exit(beside.exitcode or 0)
