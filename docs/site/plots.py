"""Run the examples that draw, and show each figure under its block."""

import html
import io
import os
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from matplotlib import pyplot
from matplotlib.figure import Figure
from mkdocs.exceptions import PluginError
from mkdocs.structure.files import File

_BLOCK = re.compile(r"^```python\n(.*?)^```$", re.M | re.S)
_DRAWS = re.compile(r"^[^#\n]*(\.plot(_\w+)?[(.]|\.savefig\(|\b(plt|pyplot)\.subplots\()", re.M)


@contextmanager
def _scratch() -> Iterator[None]:
    """The examples save files, print and warn, and none of that belongs to the build."""
    home, sink = Path.cwd(), io.StringIO()
    pyplot.close("all")
    pyplot.switch_backend("agg")
    with TemporaryDirectory() as folder, redirect_stdout(sink), redirect_stderr(sink):
        os.chdir(folder)
        try:
            with warnings.catch_warnings(), pyplot.rc_context():
                warnings.simplefilter("ignore")
                yield
        finally:
            os.chdir(home)
            pyplot.close("all")


def _figures(code: str, scope: dict[str, Any]) -> list[Figure]:
    try:
        exec(code, scope)
    except Exception as error:
        raise PluginError(f"This example raised {error!r}:\n{code}") from error
    figures = [pyplot.figure(number) for number in pyplot.get_fignums()]
    if _DRAWS.search(code) and not figures:
        raise PluginError(f"This example plots, but leaves no new figure open:\n{code}")
    pyplot.close("all")
    return figures


def _description(figure: Figure) -> str:
    panels = []
    for ax in figure.axes:
        axes = " against ".join(filter(None, [ax.get_ylabel(), ax.get_xlabel()]))
        series = ", ".join(ax.get_legend_handles_labels()[1])
        panels.append(", ".join(filter(None, [ax.get_title(), axes, series and f"with {series}"])))
    words = "; ".join(filter(None, panels)) or "drawn by the example above"
    return " ".join(f"Plot: {words}".split())


def _svg(figure: Figure) -> bytes:
    image = io.BytesIO()
    # With a fixed salt and no date, every build writes the same bytes.
    with pyplot.rc_context({"svg.hashsalt": "manual"}):
        figure.savefig(image, format="svg", dpi=200, bbox_inches="tight", metadata={"Date": None})
    return image.getvalue()


def on_page_markdown(markdown: str, page: Any, config: Any, files: Any) -> str:
    blocks = list(_BLOCK.finditer(markdown))
    # What follows the last plot cannot change it, and may be slow.
    while blocks and not _DRAWS.search(blocks[-1][1]):
        blocks.pop()
    if not blocks:
        return markdown
    scope: dict[str, Any] = {}
    parts, done, count = [], 0, 0
    with _scratch():
        for block in blocks:
            parts.append(markdown[done : block.end()])
            done = block.end()
            for figure in _figures(block[1], scope):
                count += 1
                name = f"plots/{page.file.src_uri.removesuffix('.md')}-{count}.svg"
                image = File.generated(config, name, content=_svg(figure))
                files.append(image)
                url, alt = image.url_relative_to(page.file), html.escape(_description(figure))
                link = f'<a href="{url}"><img src="{url}" alt="{alt}"></a>'
                parts.append(f'\n\n<figure class="plot">{link}</figure>\n')
    return "".join(parts) + markdown[done:]
