"""HTML for the report. Every piece of text passes through `_text`, so none can become markup."""

import base64
import html
import re
import threading
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from jtail._result import show
from jtail.cli._output import picture

_DRAWING = threading.Lock()  # Matplotlib serves one thread at a time
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1b1f24; background: #fff; max-width: 58rem;
  margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere }
h1 { margin-bottom: 0 }
h2 { margin-top: 2.2rem; border-bottom: 1px solid #d0d7de; break-after: avoid }
img { display: block; max-width: 100%; margin: 1rem auto }
.table { overflow-x: auto; margin: 1rem 0 }
table { border-collapse: collapse; font-size: 0.9rem; overflow-wrap: normal }
th, td { padding: 0.2rem 0.8rem; border-bottom: 1px solid #e4e8ec; text-align: left }
.number { text-align: right; font-variant-numeric: tabular-nums; white-space: nowrap }
ul { background: #f0f6fb; border-left: 4px solid #0072b2; padding: 0.8rem 1rem 0.8rem 2rem }
li + li { margin-top: 0.4rem }
.note { background: #fff8e6; border-left: 4px solid #e69f00; padding: 0.4rem 0.8rem;
  font-size: 0.9rem }
.aside { color: #57606a; font-size: 0.9rem }
@media print { body { font-size: 11pt; margin: 0 } img, tr { break-inside: avoid } }
"""


def _text(value: Any) -> str:
    return html.escape(show(value))


def element(tag: str, text: Any, style: str = "") -> str:
    return (
        f'<{tag} class="{style}">{_text(text)}</{tag}>'
        if style
        else f"<{tag}>{_text(text)}</{tag}>"
    )


def bullets(items: Iterable[str]) -> str:
    return f"<ul>{''.join(element('li', item) for item in items)}</ul>"


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    rows = list(rows)
    styles = [
        "number" if j and all(re.match(r"[-\d]|inf|$", show(row[j])) for row in rows) else ""
        for j in range(len(header))
    ]

    def line(tag: str, row: Sequence[Any]) -> str:
        return f"<tr>{''.join(element(tag, *cell) for cell in zip(row, styles, strict=True))}</tr>"

    body = "\n".join(line("td", row) for row in rows)
    return f'<div class="table"><table>{line("th", header)}\n{body}</table></div>'


def image(draw: Callable[[], Any], description: str) -> str:
    with _DRAWING:
        figure = draw()
        width, data = (
            round(88 * figure.get_figwidth()),
            base64.b64encode(picture(figure, "png", 130)),
        )
    return (
        f'<img alt="{_text(description)}" width="{width}"'
        f' src="data:image/png;base64,{data.decode()}">'
    )


def page(title: str, parts: Iterable[str]) -> bytes:
    head = [
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        element("title", title),
        f"<style>{_STYLE}</style>\n</head>\n<body>",
    ]
    return "\n".join([*head, element("h1", title), *parts, "</body>\n</html>\n"]).encode()
