"""HTML in which whatever came from a file or a packet stays text."""

from collections.abc import Iterable, Sequence
from html import escape

from aff_onboard.errors import printable

STYLE = """
body { font: 14px system-ui, sans-serif; margin: 1em auto; max-width: 1300px; padding: 0 1em; color: #222 }
table { border-collapse: collapse; margin: .5em 0 } th { text-align: left; border-bottom: 1px solid #999 }
td, th { padding: 2px 16px 2px 0; font-variant-numeric: tabular-nums; overflow-wrap: anywhere }
dl { display: grid; grid-template-columns: max-content auto; gap: 2px 16px; color: #555 } dd { margin: 0 }
td:not(:last-child) { overflow-wrap: break-word }
.side-by-side { display: flex; flex-wrap: wrap; gap: 0 4em; align-items: start }
.good { color: #176b2c; font-weight: bold } .bad { color: #b3261e; font-weight: bold } .open { color: #8a6100 }
"""
HEAD = f"<link rel='icon' href='data:,'><style>{STYLE}</style>"
_CLASSES = {
    "fixed": "good",
    "pass": "good",
    "FAIL": "bad",
    "SILENT": "bad",
    "none": "bad",
    "float": "open",
    "outside": "open",
    "not judged": "open",
    "WARNING": "bad",
}


def text(value: object) -> str:
    return escape(printable(str(value), 1000))


def html_page(title: str, body: str) -> str:
    head = f"<meta charset='utf-8'><title>{text(title)}</title>{HEAD}"
    return f"<!DOCTYPE html><html lang='en'><head>{head}</head><body>{body}</body></html>"


def html_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    head = "".join(f"<th>{text(name)}</th>" for name in header)
    cells = ("".join(f'<td class="{_CLASSES.get(str(cell), "")}">{text(cell)}</td>' for cell in row) for row in rows)
    return f"<table><tr>{head}</tr>{''.join(f'<tr>{row}</tr>' for row in cells)}</table>"
