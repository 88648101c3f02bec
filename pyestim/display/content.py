"""What a result has to say, as blocks that both text and HTML can show."""

from __future__ import annotations

import html
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass

_WIDTH = 88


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


Block = Heading | Paragraph | Table


def as_text(blocks: Sequence[Block]) -> str:
    """Plain text that keeps its shape in a monospaced font."""
    parts = []
    for block in blocks:
        if isinstance(block, Heading):
            parts.append(block.text + "\n")
        elif isinstance(block, Paragraph):
            first, rest = ("! ", "  ") if block.warning else ("", "")
            wrapper = textwrap.TextWrapper(
                _WIDTH, first, rest, break_long_words=False, break_on_hyphens=False
            )
            parts.append(wrapper.fill(block.text) + "\n\n")
        else:
            lines = [block.header, *block.rows] if block.header else list(block.rows)
            widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
            if block.header:
                lines.insert(1, ["-" * width for width in widths])
            for line in lines:
                cells = zip(line, block.align, widths, strict=True)
                parts.append(
                    "  ".join(f"{c:{side}{width}}" for c, side, width in cells).rstrip() + "\n"
                )
            parts.append("\n")
    return "".join(parts).rstrip()


def as_html(blocks: Sequence[Block], heading: str = "h4") -> str:
    """An HTML fragment in which all text stays text."""
    parts = []
    for block in blocks:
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
            parts.append(
                f'<div style="overflow-x:auto"><table>{head}<tbody>{body}</tbody></table></div>'
            )
    # The classes keep a notebook from reading dollar signs as mathematics.
    return f'<div class="pyestim tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def escape(text: str) -> str:
    """Text that is safe inside HTML."""
    return html.escape(text)


def _row(cells: Sequence[str], align: str, tag: str) -> str:
    sides = ("left" if side == "<" else "right" for side in align)
    pairs = zip(cells, sides, strict=True)
    return (
        "<tr>"
        + "".join(f'<{tag} style="text-align:{s}">{escape(c)}</{tag}>' for c, s in pairs)
        + "</tr>"
    )
