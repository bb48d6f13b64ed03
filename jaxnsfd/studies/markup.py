"""A short mathematical document, written as LaTeX or as Markdown.

Our own sentences are plain text with $…$ for mathematics, which both formats read alike. Whatever a user wrote is
wrapped in `Literal`, and stays text.
"""

import re
import string
import unicodedata
from collections.abc import Iterable, Sequence
from itertools import groupby
from typing import NamedTuple

from jaxnsfd.errors import printable
from jaxnsfd.models.formulas.latex import LINE, Math, greek_letter, width_of

PREAMBLE = r"""\documentclass{article}
\usepackage[a4paper,margin=2.2cm]{geometry}
\usepackage{amsmath,longtable,iftex}
\ifPDFTeX\usepackage[T1]{fontenc}\usepackage[utf8]{inputenc}\IfFileExists{lmodern.sty}{\usepackage{lmodern}}{}\fi
\setlength{\parindent}{0pt}\setlength{\parskip}{1ex}\setcounter{LTchunksize}{500}
\renewcommand{\arraystretch}{1.2}\allowdisplaybreaks\sloppy"""
ROWS_KEPT_TOGETHER = 20  # a longer table may run over two pages
ESCAPES = {sign: f"\\{sign}" for sign in "#$%&_{}"}
ESCAPES |= {"\\": r"\textbackslash{}", "^": r"\textasciicircum{}", "~": r"\textasciitilde{}", "-": "-{}"}
# pdfTeX stops at a character that it has no command for. This gives each such character one, if it has none.
FALLBACK = r"\ifPDFTeX\ifcsname u8:\detokenize{%s}\endcsname\else\DeclareUnicodeCharacter{%04X}{%s}\fi\fi"


class Literal(str):
    """Text in which no sign has a meaning."""


class Heading(NamedTuple):
    text: str
    level: int = 1  # the title has 0


class Equation(NamedTuple):
    left: str
    right: Math


class Table(NamedTuple):
    header: Sequence[str]
    rows: Sequence[Sequence[str]]


Block = str | Heading | Equation | Table  # a str is a paragraph


def _tex_text(text: str) -> str:
    return "".join(ESCAPES.get(sign, sign) for sign in printable(text)) if isinstance(text, Literal) else text


def _markdown_text(text: str) -> str:
    if not isinstance(text, Literal):
        return text
    # A notebook looks for dollar signs and backslashes before it reads any escape.
    signs = {sign: f"\\{sign}" for sign in set(string.punctuation) - set(",;'\"%?/=()")}
    signs |= {"$": "<span>&#36;</span>", "\\": "&#92;", "<": "&lt;", ">": "&gt;", "&": "&amp;"}
    return "".join(signs.get(sign, sign) for sign in printable(text).strip())


def _is_narrow(block: Block) -> bool:
    return isinstance(block, Equation) and block.right.width + min(width_of(block.left), LINE / 6) <= LINE + 4


def _tex_block(block: Block) -> str:
    if isinstance(block, Heading):
        text = _tex_text(block.text)
        if not block.level:
            return rf"\begin{{center}}\Large\bfseries\relax {text}\end{{center}}"
        return f"\\{'sub' * (block.level - 1)}section*{{{text}}}"
    if isinstance(block, Equation):  # in a paragraph, TeX breaks it after its operators
        layout = r"\raggedright\leftskip=2em\hangindent=2em\lineskip=1.5ex\lineskiplimit=1.5ex"
        return f"{{{layout} $\\displaystyle {block.left} = {block.right.tex}$\\par\\medskip}}"
    if isinstance(block, Table):
        header, *rows = (" & ".join(f"{{{_tex_text(x)}}}" for x in row) + r" \\" for row in (block.header, *block.rows))
        kind = "tabular" if len(rows) <= ROWS_KEPT_TOGETHER else "longtable"
        begin = rf"\begin{{center}}\small\begin{{{kind}}}{{{'l' * len(block.header)}}}"
        return "\n".join([begin, r"\hline", header, r"\hline", *rows, r"\hline", rf"\end{{{kind}}}\end{{center}}"])
    return _tex_text(block)


def _aligned(equations: Iterable[Block]) -> str:
    return " \\\\\n".join(f"{x.left} &= {x.right.tex}" for x in equations if isinstance(x, Equation))


def _stand_in(sign: str) -> str:
    if name := greek_letter(sign):
        return rf"\ensuremath{{{name}}}"
    plain = unicodedata.normalize("NFKC", sign)
    return plain if plain.isascii() and plain.isalnum() else f"[U+{ord(sign):X}]"


def as_latex(blocks: Sequence[Block]) -> str:
    """A whole document, for pdfTeX, XeTeX or LuaTeX."""
    body = ""
    for narrow, group in groupby(blocks, _is_narrow):
        if narrow:
            body += f"\n\\begin{{align*}}\n{_aligned(group)}\n\\end{{align*}}"
        else:
            body += "".join(f"\n\n{_tex_block(block)}" for block in group)
    fallbacks = [FALLBACK % (sign, ord(sign), _stand_in(sign)) for sign in sorted(set(body)) if not sign.isascii()]
    return "\n".join([PREAMBLE, *fallbacks, r"\begin{document}" + body, "", r"\end{document}", ""])


def _markdown_block(block: Block) -> str:
    if isinstance(block, Heading):
        return f"{'#' * (block.level + 1)} {_markdown_text(block.text)}"
    if isinstance(block, Table):
        rows = block.header, ["---"] * len(block.header), *block.rows
        return "\n".join(f"| {' | '.join(map(_markdown_text, row))} |" for row in rows)
    assert isinstance(block, str)
    return _markdown_text(block)


def as_markdown(blocks: Sequence[Block]) -> str:
    parts = []
    for are_equations, group in groupby(blocks, lambda block: isinstance(block, Equation)):
        if are_equations:
            equations = re.sub(r"\\allowbreak\b ?", "", _aligned(group))
            parts.append(f"$$\n\\begin{{aligned}}\n{equations}\n\\end{{aligned}}\n$$")
        else:
            parts += map(_markdown_block, group)
    return "\n\n".join(parts) + "\n"
