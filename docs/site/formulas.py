"""Typeset `$...$` and `$$...$$` as MathML, which browsers draw without a script."""

import re
from typing import Any

from markdown import Extension, Markdown
from markdown.inlinepatterns import InlineProcessor
from markdown.preprocessors import Preprocessor
from math_core import LatexError, LatexToMathML
from mkdocs.exceptions import PluginError

# The option admits \widetilde, which at worst is drawn too narrow.
_CONVERTER = LatexToMathML(fancy_error=False, allow_unreliable_rendering=True)
# \x02 marks what Markdown has already taken, such as a code span.
_TEX = r"(?:\\.|[^\\$\x02])+"
_DISPLAY = re.compile(rf"^( *)\$\$({_TEX})\$\$ *$", re.M | re.S)
# Pandoc's rule for prices: no space just inside the dollars, and no digit just after them.
_INLINE = rf"(?<![\\$])(?:\$\$({_TEX})\$\$|\$(?!\s)({_TEX})(?<!\s)\$(?!\d))([.,;:]?)"
_UNPAIRED = r"(?<!\\)\$(?:\$|[^$]*?\\[a-zA-Z]{2}).{0,40}"
_SYMBOL = r"(<m[ino][^>]*>[^<]*</m[ino]>)"


def _with_plain_primes(mathml: str) -> str:
    """A prime is small and high already, and as a superscript Chromium makes it nearly vanish."""
    primed = "<mrow>\\1<mtext>\u2032</mtext></mrow>"
    mathml = re.sub(f"<msup>{_SYMBOL}<mo>\u2032</mo></msup>", primed, mathml)
    lowered = f"<msubsup>{_SYMBOL}{_SYMBOL}<mo>\u2032</mo></msubsup>"
    return re.sub(lowered, rf"<msub>{primed}\2</msub>", mathml)


def _typeset(md: Markdown, tex: str, display: bool, stop: str = "") -> str:
    try:
        mathml = _with_plain_primes(_CONVERTER.convert_with_local_state(tex, displaystyle=display))
    except LatexError as error:
        raise PluginError(f"The formula {tex.strip()} does not convert: {error}") from error
    # A stop outside the span could fall on the next line alone.
    kind = "display" if display else "inline"
    return md.htmlStash.store(f'<span class="{kind}-formula">{mathml}{stop}</span>')


class _Display(Preprocessor):
    """Runs before blocks are parsed, or a line that starts with a plus would open a list."""

    def run(self, lines: list[str]) -> list[str]:
        text = _DISPLAY.sub(lambda m: m[1] + _typeset(self.md, m[2], True), "\n".join(lines))
        return text.split("\n")


class _Inline(InlineProcessor):
    def handleMatch(self, m: re.Match[str], data: str) -> tuple[str, int, int]:
        return _typeset(self.md, m[1] or m[2], bool(m[1]), m[3]), *m.span()


class _Unpaired(InlineProcessor):
    def handleMatch(self, m: re.Match[str], data: str) -> Any:
        raise PluginError(f"A formula is not closed, or has a space inside its dollars: {m[0]}")


class _Formulas(Extension):
    def extendMarkdown(self, md: Markdown) -> None:
        md.ESCAPED_CHARS.append("$")
        # After fences (25) and code spans (190); before HTML (20) and backslash escapes (180).
        md.preprocessors.register(_Display(md), "display-formula", 22)
        md.inlinePatterns.register(_Inline(_INLINE, md), "inline-formula", 186)
        md.inlinePatterns.register(_Unpaired(_UNPAIRED, md), "unpaired-dollar", 185)


def on_config(config: Any) -> None:
    config.markdown_extensions.append(_Formulas())
