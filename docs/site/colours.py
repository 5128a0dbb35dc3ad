"""Write the style sheet that colours the code."""

from typing import Any

from mkdocs.structure.files import File
from pygments.formatters import HtmlFormatter


def on_files(files: Any, config: Any) -> None:
    rules = HtmlFormatter(style="default").get_token_style_defs(".highlight")
    files.append(File.generated(config, "site/colours.css", content="\n".join(rules)))
