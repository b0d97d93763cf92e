"""Reads `names.txt`, whose first lines describe its format."""

import os
from collections import defaultdict
from importlib import import_module
from typing import Any

_FOLDER = os.path.dirname(__file__)


class Table:
    """Where each released name is now. A path is `module:name` or `module:Class.member`."""

    def __init__(self, text: str) -> None:
        self.modules: dict[str, str] = {}
        """Old module -> the module that has most of its names now."""
        self.names: dict[str, dict[str, str]] = defaultdict(dict)
        """Old module -> old name -> new name, or new path."""
        self.members: dict[str, dict[str, str]] = defaultdict(dict)
        """Old path of a class -> old member -> new member, or the path of an adapter."""
        self.parameters: dict[str, dict[str, str]] = defaultdict(dict)
        """Old path of a function or method -> old parameter -> new parameter."""
        for line in text.splitlines():
            if row := line.partition("#")[0].strip():
                old, new = row.split(" -> ")
                self._add(old.strip(), new.strip())

    def _add(self, old: str, new: str) -> None:
        module, _, name = old.partition(":")
        if not name:
            self.modules[module] = new
        elif name.endswith(")"):
            function, _, parameter = old[:-1].partition("(")
            self.parameters[function][parameter] = new
        elif "." in name:
            owner, _, member = old.rpartition(".")
            self.members[owner][member] = new
        else:
            self.names[module][name] = new

    def locate(self, module: str, name: str) -> tuple[str, str]:
        """The module and name that a released top-level name has now."""
        new_module, _, new_name = self.names.get(module, {}).get(name, name).rpartition(":")
        return new_module or self.modules.get(module, module), new_name


def read_table() -> Table:
    paths = [os.path.join(_FOLDER, "names.txt")]
    paths += sorted(entry.path for entry in os.scandir(os.path.join(_FOLDER, "names")))
    text = ""
    for path in paths:
        with open(path, encoding="utf-8") as file:
            text += file.read() + "\n"
    return Table(text)


def load(module: str, name: str) -> Any:
    return getattr(import_module(module), name)
