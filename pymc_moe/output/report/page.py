"""A report as one HTML file that loads nothing else."""

import base64
import html

from pymc_moe.output.report.document import (
    WARNINGS_HEADING,
    Block,
    Document,
    Heading,
    Paragraph,
    Picture,
    Table,
    Warnings,
    printable,
)
from pymc_moe.results import display

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1a1a1a; background: white;
  max-width: 60rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere }
h2 { margin-top: 2.5rem; border-bottom: 1px solid #ccc; break-after: avoid }
.table { overflow-x: auto; margin-top: 1.5rem }
table { border-collapse: collapse; font-size: 0.875rem; min-width: 60%;
  font-variant-numeric: tabular-nums; overflow-wrap: normal; border-bottom: 1px solid #888 }
caption { text-align: left; font-weight: bold; padding-bottom: 0.3rem }
th, td { padding: 0.2rem 0.5rem; text-align: right; vertical-align: top } td { white-space: nowrap }
tbody th { font-weight: normal }
thead { border-bottom: 1px solid #888 } tbody tr:nth-child(odd) { background: #f4f4f4 }
figure { margin: 1.5rem 0; break-inside: avoid } img { max-width: 100% }
figcaption, .notes { color: #444; font-size: 0.875rem } .notes { margin-top: 0.4rem }
@media screen { .table:has(td:nth-child(13)) { margin-inline: calc(50% - min(50vw - 1.5rem, 36rem));
  table { font-size: 0.75rem; margin-inline: auto } th, td { padding-inline: 0.25rem } } }
@media print { .table { overflow: visible; break-inside: avoid } table { font-size: 7.5pt } }
.warnings { background: #fff4e5; border-left: 4px solid #D55E00; padding: 0.25rem 1rem }
"""
# The browser is to load nothing but the page's own images and style, and to run nothing.
_SECURITY_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_PIXELS_PER_INCH = 96


def as_page(document: Document) -> bytes:
    """Return the contents of an HTML file, with its figures inside it."""
    title = html.escape(document.title)
    body = "\n".join([f"<h1>{title}</h1>", *map(_block, document.blocks())])
    page = (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f'<meta http-equiv="Content-Security-Policy" content="{_SECURITY_POLICY}">'
        f"<title>{title}</title><style>{_STYLE}</style></head><body>\n{body}\n</body></html>\n"
    )
    return printable(page).encode()


def _block(block: Block) -> str:
    match block:
        case Heading(text):
            return f"<h2>{html.escape(text)}</h2>"
        case Paragraph():
            return f"<p>{html.escape(str(block))}</p>"
        case Warnings(texts):
            heading = f"<p><strong>{WARNINGS_HEADING}</strong></p>"
            items = "".join(f"<li>{html.escape(text)}</li>" for text in texts)
            return f'<div class="warnings">{heading}<ul>{items}</ul></div>'
        case Table(label, shows, cells, notes):
            table = display.html_table(cells, label.caption(shows))
            note = html.escape(" ".join(notes))
            return f'<div class="table">{table}</div><p class="notes">{note}</p>'
        case Picture(label, figure):
            caption = html.escape(label.caption(figure.shows))
            width = _PIXELS_PER_INCH * figure.image.width
            source = f"data:image/png;base64,{base64.b64encode(figure.image.png).decode()}"
            return (
                f'<figure><img alt="{caption}" width="{width:.0f}" src="{source}"><figcaption>'
                f"<strong>{caption}</strong> {html.escape(figure.note)}</figcaption></figure>"
            )
