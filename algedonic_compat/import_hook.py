"""The import hook that serves old module paths, and adds old names to today's modules."""

import inspect
import sys
from collections import defaultdict
from collections.abc import Sequence
from importlib import import_module
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from types import ModuleType
from typing import Any

from algedonic_compat.aliases import (
    add_old_constructor_keywords,
    add_old_members,
    with_old_keywords,
)
from algedonic_compat.table import Table, load


def _look_up(table: Table, module: str, name: str) -> Any:
    """What `module.name` meant when it was released."""
    if f"{module}.{name}" in table.modules:
        return import_module(f"{module}.{name}")
    new_module, new_name = table.locate(module, name)
    if name.startswith("__") or (new_module, new_name) == (module, name):
        raise AttributeError(f"module {module!r} has no attribute {name!r}")
    parameters = table.parameters.get(f"{module}:{name}", {})
    is_adapter = new_module.startswith("algedonic_compat.")  # it has the old parameters already
    found = with_old_keywords(load(new_module, new_name), {} if is_adapter else parameters)
    if inspect.isclass(found):
        add_old_constructor_keywords(found)
    if decorator := table.results.get(f"{module}:{name}"):
        found = load(*decorator.split(":"))(found)
    return found


class _RemovedModuleLoader:
    """Makes a module, for a path that is gone, whose attributes are those of today's modules."""

    def __init__(self, table: Table) -> None:
        self._table = table

    def create_module(self, spec: ModuleSpec) -> ModuleType:
        table, path = self._table, spec.name
        replaced: dict[str, object] = {}

        class RemovedModule(ModuleType):
            def __getattr__(self, name: str) -> Any:
                return dir(self) if name == "__all__" else _look_up(table, path, name)

            def __setattr__(self, name: str, value: object) -> None:
                if name.startswith("__") or f"{path}.{name}" in table.modules:
                    super().__setattr__(name, value)
                else:
                    new_module, new_name = table.locate(path, name)
                    replaced.setdefault(name, getattr(import_module(new_module), new_name, None))
                    setattr(import_module(new_module), new_name, value)

            def __delattr__(self, name: str) -> None:
                """Undo an assignment. This is how `unittest.mock` ends a patch."""
                if name not in replaced:
                    raise AttributeError(name)
                setattr(self, name, replaced[name])
                del replaced[name]

            def __dir__(self) -> list[str]:
                names = {*dir(import_module(table.modules[path])), *table.names.get(path, ())}
                return sorted(name for name in names if name[0] != "_" and hasattr(self, name))

        return RemovedModule(path, f"The released path of `{table.modules[path]}`.")

    def exec_module(self, module: ModuleType) -> None:
        """There is nothing to run: each name is looked up when it is used."""


class _PatchingLoader(SourceFileLoader):
    """Runs one of today's modules, and then adds its old names."""

    finder: "OldNameFinder"

    def exec_module(self, module: ModuleType) -> None:
        super().exec_module(module)
        self.finder.add_old_names(module)


class OldNameFinder:
    """A finder for `sys.meta_path`. It leaves alone every module that the table does not name."""

    def __init__(self, table: Table) -> None:
        self._table = table
        self._methods: dict[str, dict[str, dict[str, str]]] = defaultdict(dict)
        """Old path of a class -> old method -> its renamed parameters."""
        self._functions: dict[str, list[str]] = defaultdict(list)
        """Module -> its functions that kept their path but have renamed parameters."""
        for path, renames in table.parameters.items():
            module, _, name = path.partition(":")
            if "." in name:
                owner, _, method = path.rpartition(".")
                self._methods[owner][method] = renames
            elif table.locate(module, name) == (module, name):
                self._functions[module].append(name)
        self._classes: dict[str, list[tuple[str, str]]] = defaultdict(list)
        """Today's module -> the name and the old path of each class that has old members."""
        for path in sorted({*table.members, *self._methods}):
            module, name = table.locate(*path.split(":"))
            self._classes[module].append((name, path))
        self._known = {*table.modules, *table.names, *self._functions, *self._classes}

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if name not in self._known:
            return None
        spec = PathFinder.find_spec(name, path)
        # A spec without an origin is a folder that only holds a stale `__pycache__`.
        if spec and spec.origin:
            spec.loader = loader = _PatchingLoader(name, spec.origin)
            loader.finder = self
            return spec
        if name not in self._table.modules:
            return None
        removed: Any = _RemovedModuleLoader(self._table)
        return ModuleSpec(name, removed, is_package=True)

    def add_old_names(self, module: ModuleType) -> None:
        table, path, contents = self._table, module.__name__, vars(module)
        for name, old_path in self._classes.get(path, ()):
            if name in contents:
                members = table.members.get(old_path, {})
                add_old_members(contents[name], members, self._methods.get(old_path, {}))
                if old_path == f"{path}:{name}":
                    add_old_constructor_keywords(contents[name])
        for name in self._functions.get(path, ()):
            if name in contents:
                renames = table.parameters[f"{path}:{name}"]
                contents[name] = with_old_keywords(contents[name], renames)

        def old_attribute(name: str) -> Any:
            # Some released modules are now packages. Python asks here before importing a submodule.
            submodule, folders = f"{path}.{name}", contents.get("__path__")
            if folders and (submodule in sys.modules or PathFinder.find_spec(submodule, folders)):
                raise AttributeError(f"module {path!r} has no attribute {name!r}")
            return _look_up(table, path, name)

        if path in table.modules or path in table.names:
            contents["__getattr__"] = old_attribute
