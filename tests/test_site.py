"""Build one-page sites with the manual's own configuration."""

import re
from pathlib import Path

import pytest

for module in ("mkdocs", "math_core", "pymdownx"):
    pytest.importorskip(module, reason="needs the extra `docs`")

ROOT = Path(__file__).parents[1]


@pytest.fixture
def build(tmp_path):
    from mkdocs.commands.build import build
    from mkdocs.config import load_config

    def built(markdown, style=""):
        (tmp_path / "docs").mkdir()
        (tmp_path / "docs/page.md").write_text(markdown)
        (tmp_path / "docs/extra.css").write_text(style)
        folders = {"docs_dir": str(tmp_path / "docs"), "site_dir": str(tmp_path / "site")}
        config = load_config(str(ROOT / "mkdocs.yml"), nav=["page.md"], **folders)
        # This one adds the README and the reports, which link to the real pages.
        sources = config.hooks["docs/site/hooks.py"]
        config.plugins.events["files"].remove(sources.on_files)
        build(config)
        return (tmp_path / "site/page.html").read_text(encoding="utf-8")

    return built


def test_formulas_are_typeset_and_other_dollars_stay(build):
    page = build(
        "Pay $5, $6-$7 or \\$8 for `a$b` and `c$d`, given $x_i * y_i * z$.\n\n"
        "$$\n\\begin{aligned} a &= b \\\\\n+ c &= d \\end{aligned}\n$$\n\n"
        "| A | B |\n| --- | --- |\n| $\\hat b$ | `y \\| x` |\n\n"
        "```r\nfit$x + fit$y\n```\n"
    )
    assert page.count("<math") == 3 and page.count('<math display="block"') == 1
    assert "Pay $5, $6-$7 or $8 for <code>a$b</code> and <code>c$d</code>" in page
    assert "<code>y | x</code>" in page
    assert "fit$x + fit$y" in re.sub("<.*?>", "", page) and 'class="language-r' in page


def test_a_figure_follows_its_block_and_later_blocks_do_not_run(build, tmp_path):
    codes = [
        "from matplotlib import pyplot",
        "ax = pyplot.subplots()[1]\nax.set_title('Counts')\nax.figure.savefig('saved.png')",
        "raise RuntimeError",
    ]
    page = build("".join(f"```python\n{code}\n```\n\n" for code in codes))
    image = '<img src="plots/page-1.svg" alt="Plot: Counts">'
    assert page.index("saved.png") < page.index(image) < page.index("RuntimeError")
    assert (tmp_path / "site/plots/page-1.svg").exists() and not Path("saved.png").exists()


@pytest.mark.parametrize(
    ("markdown", "style", "complaint"),
    [
        (r"$\nonsense$", "", "does not convert"),
        ("$$\n\\frac{a\n$$", "", "does not convert"),
        (r"Here $\alpha is open.", "", "not closed"),
        ("```python\nmissing.plot()\n```", "", "NameError"),
        ("![a](https://example.invalid/a.png)", "", "page.html loads"),
        ('<script src="//example.invalid/a.js"></script>', "", "page.html loads"),
        ("Text", "@font-face { src: url('https://example.invalid/a.woff') }", "extra.css loads"),
    ],
)
def test_a_fault_fails_the_build(build, caplog, markdown, style, complaint):
    from mkdocs.exceptions import Abort

    with pytest.raises(Abort):
        build(markdown, style)
    assert complaint in caplog.text
