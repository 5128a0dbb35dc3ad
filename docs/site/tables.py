"""Read a table's escaped bars as GitHub does, also inside code and formulas."""

from typing import Any
from xml.etree.ElementTree import Element

from markdown import Extension, Markdown
from markdown.treeprocessors import Treeprocessor


class _Bars(Treeprocessor):
    def run(self, root: Element) -> None:
        for cell in (*root.iter("th"), *root.iter("td")):
            cell.text = (cell.text or "").replace(r"\|", "|")


class _Tables(Extension):
    def extendMarkdown(self, md: Markdown) -> None:
        # Before the cells' own markup is read (20).
        md.treeprocessors.register(_Bars(md), "escaped-bars", 25)


def on_config(config: Any) -> None:
    config.markdown_extensions.append(_Tables())
