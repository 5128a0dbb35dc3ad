"""Give MkDocs the README and the reports, which lie outside docs/."""

from pathlib import Path
from typing import Any

from mkdocs.structure.files import File

_ROOT = Path(__file__).parents[2]


def on_files(files: Any, config: Any) -> Any:
    readme = (_ROOT / "README.md").read_text(encoding="utf-8")
    files.append(File.generated(config, "index.md", content=readme.replace("](docs/", "](")))
    for path in [_ROOT / "LICENSE", _ROOT / "CITATION.cff", *_ROOT.glob("validation/reports/*")]:
        name = path.relative_to(_ROOT).as_posix()
        files.append(File.generated(config, name, abs_src_path=str(path)))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    return markdown.replace("](../validation/", "](validation/")
