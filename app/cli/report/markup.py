"""Builds HTML as a tree of elements, so that all text is escaped and cannot inject markup."""

from collections.abc import Iterable
from typing import TypeAlias
from xml.etree.ElementTree import Element

Child: TypeAlias = "Element | str | Iterable[Child] | None"


def tag(name: str, *children: Child, **attributes: str) -> Element:
    """Make an element. `name` is "tag.class.class", and the tag is `div` if it is omitted.

    Underscores in the names of attributes become hyphens.
    """
    tag_name, *classes = name.split(".")
    hyphenated = {key.replace("_", "-"): value for key, value in attributes.items()}
    element = Element(tag_name or "div", hyphenated)
    if classes:
        element.set("class", " ".join(classes))
    _append(element, children)
    return element


def _append(parent: Element, child: Child) -> None:
    if isinstance(child, Element):
        parent.append(child)
    elif isinstance(child, str) and len(parent):
        parent[-1].tail = (parent[-1].tail or "") + child
    elif isinstance(child, str):
        parent.text = (parent.text or "") + child
    elif child is not None:
        for each in child:
            _append(parent, each)


def table(headings: list[str], rows: Iterable[Iterable[Child]]) -> Element:
    body = (tag("tr", (tag("td", cell) for cell in row)) for row in rows)
    head = tag("tr", (tag("th", heading) for heading in headings))
    return tag("table", tag("thead", head), tag("tbody", body))
