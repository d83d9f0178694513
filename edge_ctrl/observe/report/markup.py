"""Builds HTML and SVG. Every string is escaped, unless it is `Markup`."""

from collections.abc import Iterable
from html import escape

from edge_ctrl.problems import printable


class Markup(str):
    __slots__ = ()


Content = str | None | Iterable["Content"]


def tag(name: str, /, *content: Content, **attributes: object) -> Markup:
    """`class_` gives class, and `aria_label` gives aria-label. An attribute of None is left out."""
    pairs = "".join(
        f' {key.rstrip("_").replace("_", "-")}="{escape(printable(str(value)))}"'
        for key, value in attributes.items()
        if value is not None
    )
    return Markup(f"<{name}{pairs}>" if name == "meta" else f"<{name}{pairs}>{_render(content)}</{name}>")


def _render(content: Content) -> str:
    if content is None or isinstance(content, Markup):
        return content or ""
    return escape(printable(content)) if isinstance(content, str) else "".join(map(_render, content))
