"""What a result has to say, as blocks that both text and HTML can show."""

import re
import textwrap
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from html import escape

from pyestim.support.encoding import printable

_WIDTH = 88
_MOST_ROWS = 60


@dataclass(frozen=True)
class Heading:
    text: str


@dataclass(frozen=True)
class Paragraph:
    text: str
    warning: bool = False


@dataclass(frozen=True)
class Table:
    """Cells are text already. `align` has "<" or ">" for each column; no header makes a list."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    align: str
    noun: str = "row"  # what a row is, for saying how many were cut


Block = Heading | Paragraph | Table


def counted(count: int, noun: str) -> str:
    """As in "1 experiment" and "2 experiments"."""
    return f"{count} {noun}{'' if count == 1 else 's'}"


def as_text(blocks: Sequence[Block]) -> str:
    """Plain text that keeps its shape in a monospaced font."""
    parts = []
    for block in _shortened(blocks):
        if isinstance(block, Heading):
            parts.append(_wrapped(block.text))
        elif isinstance(block, Paragraph):
            parts.append(_wrapped(block.text, *("! ", "  ") * block.warning))
        else:
            parts.append(_text_table(block))
    return "\n\n".join(parts)


def _shortened(blocks: Sequence[Block]) -> Iterator[Block]:
    for block in blocks:
        if isinstance(block, Table) and (extra := len(block.rows) - _MOST_ROWS) > 0:
            yield replace(block, rows=block.rows[:_MOST_ROWS])
            yield Paragraph(f"... and {counted(extra, 'more ' + block.noun)}.")
        else:
            yield block


def _wrapped(text: str, first: str = "", rest: str = "") -> str:
    wrapper = textwrap.TextWrapper(
        _WIDTH, first, rest, break_long_words=False, break_on_hyphens=False
    )
    return wrapper.fill(printable(text))


def _text_table(table: Table) -> str:
    given = [table.header, *table.rows] if table.header else table.rows
    lines = [[re.sub(r"\s", " ", printable(cell)) for cell in line] for line in given]
    widths = [max(map(_columns, column)) for column in zip(*lines, strict=True)]
    if table.header:
        lines.insert(1, ["-" * width for width in widths])
    return "\n".join(
        "  ".join(
            f"{cell:{side}{width + len(cell) - _columns(cell) or ''}}"
            for cell, side, width in zip(line, table.align, widths, strict=True)
        ).rstrip()
        for line in lines
    )


def _columns(text: str) -> int:
    """How wide a terminal shows the text."""
    wide = sum(unicodedata.east_asian_width(letter) in "WF" for letter in text)
    return len(text) + wide - sum(unicodedata.combining(letter) > 0 for letter in text)


def as_html(blocks: Sequence[Block], heading: str = "h4", complete: bool = False) -> str:
    """An HTML fragment in which all text stays text. Long tables are cut, unless `complete`."""
    parts = []
    for block in blocks if complete else _shortened(blocks):
        if isinstance(block, Heading):
            parts.append(f"<{heading}>{escape(block.text)}</{heading}>")
        elif isinstance(block, Paragraph):
            style = (
                ' style="border-left:3px solid #d55e00;padding-left:.6em"' if block.warning else ""
            )
            parts.append(f"<p{style}>{escape(block.text)}</p>")
        else:
            head = f"<thead>{_row(block.header, block.align, 'th')}</thead>" if block.header else ""
            body = "".join(_row(row, block.align, "td") for row in block.rows)
            # Jupyter centres tables and fixes their layout, and other viewers crowd the columns.
            look = "margin-left:0;table-layout:auto;border-spacing:.8em .15em"
            parts.append(
                f'<div style="overflow-x:auto"><table style="{look}">'
                f"{head}<tbody>{body}</tbody></table></div>"
            )
    # The classes keep a notebook from reading dollar signs as mathematics.
    return f'<div class="pyestim tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def _row(cells: Sequence[str], align: str, tag: str) -> str:
    pairs = zip(cells, align, strict=True)
    parts = (f'<{tag} style="{_look(cell, side)}">{escape(cell)}</{tag}>' for cell, side in pairs)
    return f"<tr>{''.join(parts)}</tr>"


def _look(cell: str, side: str) -> str:
    look = "text-align:left" if side == "<" else "text-align:right"
    if re.search(r"\S{20}", cell):  # A long name must not push the numbers off the page.
        return look + ";overflow-wrap:anywhere;min-width:8em"
    return look + ";white-space:nowrap" * (side == ">")
