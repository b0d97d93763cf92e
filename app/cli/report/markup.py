"""Building a page as a tree, so that text can only ever be text."""

from collections.abc import Iterable
from typing import TypeAlias
from xml.etree.ElementTree import Element

Child: TypeAlias = "Element | str | Iterable[Child] | None"


def tag(name: str, *children: Child, **attributes: str) -> Element:
    """An element from "tag.class.class". Underscores in attributes' names stand for hyphens."""
    tag, *classes = name.split(".")
    element = Element(tag or "div", {k.replace("_", "-"): v for k, v in attributes.items()})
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
    return tag(
        "table", tag("thead", tag("tr", (tag("th", head) for head in headings))), tag("tbody", body)
    )
