"""A report of paragraphs and tables, as plain text that a notebook shows as HTML."""

import html
import textwrap
from typing import NamedTuple

_WIDTH = 90


class Grid(NamedTuple):
    """A table. `alignment` has "<" or ">" for each column."""

    header: list[str]
    rows: list[list[str]]
    alignment: str

    def text(self) -> str:
        lines = [self.header, *self.rows]
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        formats = [f"{side}{width}" for side, width in zip(self.alignment, widths, strict=True)]
        return "\n".join("  ".join(map(format, line, formats)).rstrip() for line in lines)

    def html(self) -> str:
        sides = ["left" if side == "<" else "right" for side in self.alignment]

        def row(tag: str, cells: list[str]) -> str:
            pairs = zip(sides, map(html.escape, cells), strict=True)
            inner = "".join(f'<{tag} style="text-align: {a}">{b}</{tag}>' for a, b in pairs)
            return f"<tr>{inner}</tr>"

        body = "".join(row("td", cells) for cells in self.rows)
        return f"<table><thead>{row('th', self.header)}</thead><tbody>{body}</tbody></table>"


class Sentences(NamedTuple):
    sentences: list[str]

    def text(self) -> str:
        return "\n".join(textwrap.fill(sentence, _WIDTH) for sentence in self.sentences)

    def html(self) -> str:
        return f"<p>{'<br>'.join(map(html.escape, self.sentences))}</p>"


class Facts(NamedTuple):
    """Short lines, each after a key word."""

    pairs: list[tuple[str, str]]

    def text(self) -> str:
        return "\n".join(f"{key:<12} {value}" for key, value in self.pairs)

    def html(self) -> str:
        items = (f"<b>{html.escape(key)}</b>: {html.escape(value)}" for key, value in self.pairs)
        return f"<p>{'<br>'.join(items)}</p>"


Block = Grid | Sentences | Facts


class Report(str):
    """A string that a prompt shows as it is, and not as a quoted literal."""

    _html: str

    @classmethod
    def of(cls, blocks: list[Block]) -> "Report":
        blocks = [
            block for block in blocks if (block.rows if isinstance(block, Grid) else block[0])
        ]
        report = cls("\n\n".join(block.text() for block in blocks))
        # The classes keep a notebook from reading a label with dollar signs as mathematics.
        inner = "".join(block.html() for block in blocks)
        report._html = f'<div class="tex2jax_ignore mathjax_ignore">{inner}</div>'
        return report

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self._html
