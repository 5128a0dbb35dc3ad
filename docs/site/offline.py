"""Fail the build if a page would load anything from another host. Links may lead anywhere."""

import re
from html.parser import HTMLParser
from pathlib import Path
from typing import Any

from mkdocs.exceptions import PluginError

_OUTSIDE = r"(?:https?:|ftp:)?//[^\s\"'),]+"
_IN_ATTRIBUTE = re.compile(rf"(?:^|,)\s*({_OUTSIDE})", re.I)
_IN_STYLE = re.compile(rf"(?:url\(|@import)\s*[\"']?({_OUTSIDE})", re.I)
_LOADING = {"src", "srcset", "href", "xlink:href", "data", "poster"}


class _Loads(HTMLParser):
    def __init__(self) -> None:
        super().__init__()
        self.outside: list[str] = []

    def handle_starttag(self, tag: str, attrs: list[tuple[str, str | None]]) -> None:
        if tag == "a" or ("rel", "canonical") in attrs:
            return
        for name, value in attrs:
            if value and name in _LOADING:
                self.outside += _IN_ATTRIBUTE.findall(value)


def _outside(path: Path) -> list[str]:
    text, loads = path.read_text(encoding="utf-8"), _Loads()
    if path.suffix != ".css":
        loads.feed(text)
    return loads.outside + _IN_STYLE.findall(text)


def on_post_build(config: Any) -> None:
    site = Path(config.site_dir)
    found = [
        f"{path.relative_to(site)} loads {address}"
        for path in sorted(site.rglob("*"))
        if path.suffix in (".html", ".css", ".svg")
        for address in _outside(path)
    ]
    if found:
        raise PluginError("\n".join(["The site must work without a network, but:", *found]))
