"""Makes today's functions and classes accept their released parameter and member names."""

import inspect
from collections.abc import Callable, Mapping
from functools import update_wrapper
from typing import Any

from algedonic_compat.table import load

Renames = Mapping[str, str]
"""Old name -> new name."""

_pending_constructors: dict[type, Renames] = {}


def with_old_keywords(function: Callable[..., Any], renames: Renames) -> Callable[..., Any]:
    """Wrap a function so that it takes a renamed parameter by either name."""
    if not renames:
        return function

    def call(*arguments: Any, **keywords: Any) -> Any:
        if keywords:
            for old in renames.keys() & keywords.keys():
                keywords[renames[old]] = keywords.pop(old)
        return function(*arguments, **keywords)

    wrapper: Any = update_wrapper(call, function)
    # A program that inspects the signature must find the released names in it.
    del wrapper.__wrapped__
    signature, old_names = inspect.signature(function), {new: old for old, new in renames.items()}
    wrapper.__signature__ = signature.replace(
        parameters=[
            parameter.replace(name=old_names.get(name, name))
            for name, parameter in signature.parameters.items()
        ]
    )
    return wrapper


class RenamedMember:
    """Stands in a class under an old name, and reads or writes the member with the new name."""

    def __init__(self, new_name: str, parameters: Renames) -> None:
        self.new_name, self._parameters = new_name, parameters

    def __get__(self, instance: object, owner: type) -> Any:
        member = getattr(owner if instance is None else instance, self.new_name)
        return with_old_keywords(member, self._parameters)

    def __set__(self, instance: object, value: object) -> None:
        setattr(instance, self.new_name, value)


class AdaptedMember:
    """Stands in a class for a removed method or property. Imports its adapter on first use."""

    def __init__(self, path: str) -> None:
        self._module, _, self._name = path.partition(":")

    def __get__(self, instance: object, owner: type) -> Any:
        return load(self._module, self._name).__get__(instance, owner)


def add_old_members(cls: Any, members: Renames, parameters: Mapping[str, Renames]) -> None:
    """Give a class its released members. `parameters` is keyed by the methods' old names."""
    for old, new in members.items():
        if old not in vars(cls):
            is_adapter = ":" in new
            alias = (
                AdaptedMember(new) if is_adapter else RenamedMember(new, parameters.get(old, {}))
            )
            setattr(cls, old, alias)
    for method in parameters.keys() - members.keys() - {"__init__"}:
        _wrap_method(cls, method, parameters[method])
    # The fields of a named tuple or a dataclass are also parameters of its constructor.
    all_fields = getattr(cls, "_fields", ()) or getattr(cls, "__dataclass_fields__", ())
    fields = {old: new for old, new in members.items() if new in all_fields}
    if fields and issubclass(cls, tuple):
        _wrap_method(cls, "_replace", fields)
    if keywords := {**fields, **parameters.get("__init__", {})}:
        _pending_constructors[cls] = {**_pending_constructors.get(cls, {}), **keywords}


def add_old_constructor_keywords(cls: type) -> None:
    """Let a class be constructed with its released keywords.

    This waits until a program asks for the class by its old name, because the wrapper slows down
    the detector, which makes many small objects.
    """
    for base in cls.__mro__:
        if keywords := _pending_constructors.pop(base, None):
            _wrap_method(base, "__new__" if issubclass(base, tuple) else "__init__", keywords)


def _wrap_method(cls: type, name: str, renames: Renames) -> None:
    method = inspect.getattr_static(cls, name, None)
    if isinstance(method, staticmethod | classmethod):
        setattr(cls, name, type(method)(with_old_keywords(method.__func__, renames)))
    elif method is not None:
        setattr(cls, name, with_old_keywords(method, renames))
