"""`algedonic config`: exports a running service's configuration as YAML, and applies a file."""

import json
import os
import sys
from pathlib import Path
from typing import Annotated, Any

import httpx
import typer
from ruamel.yaml import YAML
from ruamel.yaml.error import YAMLError

from app.cli import flags
from app.cli.client import Client, Json
from store.errors import Refused

config = typer.Typer(no_args_is_help=True, help="Keep settings and receivers in a YAML file.")

Url = Annotated[str, typer.Option(envvar="ALGEDONIC_URL", help="The URL of the service.")]
Key = Annotated[
    str | None, typer.Option(envvar="ALGEDONIC_KEY", help="An API key with the admin scope.")
]


def _yaml() -> YAML:
    """YAML 1.2, which reads 22:00 and `no` as text. YAML 1.1 reads a number and a boolean."""
    yaml = YAML(typ="safe", pure=True)
    yaml.default_flow_style, yaml.allow_unicode, yaml.width = False, True, 100
    yaml.representer.sort_base_mapping_type_on_output = False
    return yaml


def _request(url: str, key: str | None, method: str, **request: Any) -> Json:
    http = Client(url, key, 0, lambda _: None).http
    try:
        response = http.request(method, "/v1/configuration", **request)
        answer = response.json()
    except httpx.TransportError as error:
        raise Refused(f"no answer from {http.base_url.netloc.decode()} ({error})") from None
    except ValueError:
        raise Refused(
            f"--url: the server is not Algedonic (it answered {response.status_code})"
        ) from None
    if not response.is_success:
        raise Refused(f"the service answered {response.status_code}: {answer.get('detail')}")
    return answer


@config.command()
def export(url: Url = "http://127.0.0.1:8000", key: Key = None) -> None:
    """Print settings, silences, joints and receivers. Each secret is replaced by ${NAME}."""
    _yaml().dump(_request(url, key, "GET"), sys.stdout.buffer)  # UTF-8, whatever the locale


def _read(file: Path) -> Json:
    try:
        document = _yaml().load(sys.stdin.buffer.read() if str(file) == "-" else file.read_bytes())
    except YAMLError as error:  # its full text quotes lines of the file, which may hold a secret
        mark, problem = getattr(error, "problem_mark", None), getattr(error, "problem", None)
        where = f", line {mark.line + 1}" if mark else ""
        raise Refused(f"{file}{where}: {problem or 'is not YAML in UTF-8 or UTF-16'}") from None
    if not isinstance(document, dict):
        raise Refused(
            f"{file}: must be a YAML mapping, like the output of `algedonic config export`"
        )
    return {section: content for section, content in document.items() if content is not None}


def _with_secrets(value: Any) -> Any:
    """Replace each ${NAME} with that environment variable, if it is set and not empty."""
    if isinstance(value, dict):
        return {name: _with_secrets(item) for name, item in value.items()}
    if isinstance(value, str):
        from app.api.schemas.configuration import SECRET_VARIABLE  # slow to import

        return SECRET_VARIABLE.sub(lambda match: os.environ.get(match[1]) or match[0], value)
    return value


def _fill_in_secrets(document: Json) -> None:
    """Parts of the wrong type are skipped here; the service reports them."""
    receivers = document.get("receivers")
    for receiver in receivers if isinstance(receivers, list) else ():
        if isinstance(receiver, dict):
            for name in receiver.keys() & {"url", "headers"}:
                receiver[name] = _with_secrets(receiver[name])


@config.command()
def apply(
    file: Annotated[
        Path, typer.Argument(help="A file like the output of `export`; - is standard input.")
    ],
    url: Url = "http://127.0.0.1:8000",
    key: Key = None,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Only show what would change.")
    ] = False,
    prune: Annotated[bool, typer.Option("--prune", help="Remove what FILE does not list.")] = False,
) -> None:
    """Make the service match FILE. If any part is invalid, nothing is changed."""
    document = _read(file)
    _fill_in_secrets(document)
    try:
        body = json.dumps(document, default=str)  # a YAML timestamp becomes a string
    except (TypeError, ValueError) as error:
        raise Refused(f"{file}: {error}") from None
    options = {"dry_run": dry_run, "prune": prune}
    changes = _request(url, key, "PUT", content=body, params=options)["changes"]
    for change in changes:
        detail = f": {change['detail']}" if change["detail"] else ""
        print(f"{change['action']} {change['kind']} {change['name'] or '(the root)'}{detail}")
        if change.get("secret"):
            print(f"  its signing secret is {change['secret']}, which is not shown again")
    outcome = "would be made; nothing was changed" if dry_run else "made"
    flags.stderr.print(f"{len(changes)} change{'s' * (len(changes) != 1)} {outcome}")
