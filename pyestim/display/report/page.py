"""The HTML around a report's content. It has no script, and refers to nothing outside itself."""

import base64
import io
from collections.abc import Callable, Mapping, Sequence
from html import escape
from typing import Any

import matplotlib.style

from pyestim.display.plots.canvas import Canvas, NothingToDrawError
from pyestim.display.report.verdict import DOUBT, NO, YES, Answer
from pyestim.text.content import Paragraph, as_html

_DPI = 150
_TONES = {YES: "good", DOUBT: "doubt", NO: "bad"}
_STYLE = """
body{font:15px/1.45 system-ui,sans-serif;color:#1c1c1c;background:#fff;max-width:58rem;
 margin:0 auto;padding:1.2rem 1rem 3rem;overflow-wrap:break-word}
h1{font-size:1.7em;margin:.4em 0 .1em;line-height:1.2}
h2{font-size:1.25em;margin:1.8em 0 .5em;border-bottom:1px solid #ccc}
h3{font-size:1em;margin:1.2em 0 .3em}
header p,figcaption{color:#555;margin:.2em 0}
figcaption{font-size:.9em}
table{border-collapse:collapse;margin:.5em 0;font-variant-numeric:tabular-nums}
th,td{padding:.2em .7em;vertical-align:top}
th{border-bottom:1px solid #777}
tbody tr:nth-child(even){background:#f4f4f4}
figure{margin:1.2em 0}
img{max-width:100%;height:auto}
.answer{border-left:6px solid #999;background:#f4f4f4;padding:.5em .9em;margin:.6em 0}
.answer h3{margin:0;font-size:1.1em;font-weight:500}
.answer p{margin:.25em 0}
.good{border-color:#0072b2;background:#eef6fb}
.doubt{border-color:#e69f00;background:#fdf6e6}
.bad{border-color:#d55e00;background:#fceee4}
@media screen and (max-width:36rem){body{font-size:14px}th,td{padding:.2em .45em}}
@page{margin:16mm}
@media print{
 body{font-size:10pt;max-width:none;padding:0}
 div{overflow:visible!important}
 table{font-size:9pt}
 th{white-space:normal!important}
 h2,h3{break-after:avoid}
 figure,tr,.answer{break-inside:avoid}
 img{max-height:225mm;object-fit:contain;object-position:left top}
}
"""


def page(title: str, subtitle: str, sections: Mapping[str, str]) -> str:
    """The whole document. `sections` holds HTML by heading, and empty ones are left out."""
    filled = ((escape(heading), content) for heading, content in sections.items() if content)
    body = "\n".join(f"<section><h2>{h}</h2>\n{content}</section>" for h, content in filled)
    return (
        '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width,initial-scale=1">\n'
        '<link rel="icon" href="data:,">\n'  # or a browser asks for one
        f"<title>{escape(title)}</title>\n<style>{_STYLE}</style></head>\n"
        f"<body><header><h1>{escape(title)}</h1><p>{escape(subtitle)}</p></header>\n"
        f"<main>{body}</main></body></html>\n"
    )


def answers_html(answers: Sequence[Answer]) -> str:
    """A box for each answer. Its word carries the meaning, and the colour only repeats it."""
    return "".join(
        f'<div class="answer {_TONES.get(each.answer, "neutral")}">'
        f"<h3>{escape(each.question)} <strong>{escape(each.answer)}</strong></h3>"
        + "".join(f"<p>{escape(reason)}</p>" for reason in each.reasons)
        + "</div>"
        for each in answers
    )


def figure_html(caption: str, draw: Callable[..., None], *arguments: Any) -> str:
    """A plot as an embedded picture, or the reason why there is none."""
    canvas, picture = Canvas(pyplot=False), io.BytesIO()
    # The page is white, whatever theme the user has given matplotlib.
    with matplotlib.style.context("default"):
        try:
            draw(canvas, *arguments)
        except NothingToDrawError as reason:
            return as_html([Paragraph(str(reason))])
        figure = canvas.finish()
        figure.savefig(picture, format="png", dpi=_DPI, metadata={"Software": None})
    width, height = (round(96 * inches) for inches in figure.get_size_inches())
    return (
        f'<figure><img alt="{escape(caption)}" width="{width}" height="{height}" '
        f'src="data:image/png;base64,{base64.b64encode(picture.getvalue()).decode()}">'
        f"<figcaption>{escape(caption)}</figcaption></figure>\n"
    )
