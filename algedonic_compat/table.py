"""Reads `names.txt`, whose first lines describe its format."""

import os
from collections import defaultdict
from importlib import import_module
from typing import Any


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
        self.results: dict[str, str] = {}
        """Old path of a function -> the path of a decorator that restores its old result."""
        for line in text.splitlines():
            if row := line.partition("#")[0].strip():
                old, new = row.split(" -> ")
                self._add(old.strip(), new.strip())

    def _add(self, old: str, new: str) -> None:
        module, _, name = old.partition(":")
        if not name:
            self.modules[module] = new
        elif name.endswith("(return)"):
            self.results[old.removesuffix("(return)")] = new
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
    with open(os.path.join(os.path.dirname(__file__), "names.txt"), encoding="utf-8") as file:
        return Table(file.read())


def load(module: str, name: str) -> Any:
    return getattr(import_module(module), name)
