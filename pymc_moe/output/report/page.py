"""A report as one HTML file that loads nothing else."""

import base64
import html

from pymc_moe.output.report.document import Document, Figure, printable
from pymc_moe.results import display

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1a1a1a; background: white;
  max-width: 56rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere }
h2 { margin-top: 2.5rem; border-bottom: 1px solid #ccc; break-after: avoid }
table { border-collapse: collapse; margin: 1rem 0; font-size: 0.875rem;
  font-variant-numeric: tabular-nums; display: block; overflow-x: auto; overflow-wrap: normal }
th, td { padding: 0.2rem 0.6rem; text-align: right; vertical-align: top } td { white-space: nowrap }
tbody th { font-weight: normal }
thead { border-bottom: 1px solid #888 } tbody tr:nth-child(odd) { background: #f4f4f4 }
figure { margin: 1.5rem 0; break-inside: avoid } img { max-width: 100% }
figcaption { color: #555; font-size: 0.875rem }
.warnings { background: #fff4e5; border-left: 4px solid #D55E00; padding: 0.25rem 1rem }
"""


def _figure(figure: Figure) -> str:
    image, inches = figure.picture
    source, text = base64.b64encode(image).decode(), html.escape(figure.caption)
    picture = f'<img alt="{text}" width="{96 * inches:.0f}" src="data:image/png;base64,{source}">'
    return f"<figure>{picture}<figcaption>{text}</figcaption></figure>"


def as_page(document: Document) -> bytes:
    """Return the file."""
    title = html.escape(document.title)
    parts = [f"<h1>{title}</h1>"]
    if document.doubts:
        items = "".join(f"<li>{html.escape(text)}</li>" for text in document.doubts)
        parts.append(
            f'<div class="warnings"><p><strong>Read this first</strong></p><ul>{items}</ul></div>'
        )
    for part in document.parts:
        parts += [display.as_html([part.section], 2), *map(_figure, part.figures)]
    policy = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
    return printable(
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f'<meta http-equiv="Content-Security-Policy" content="{policy}">'
        f"<title>{title}</title><style>{_STYLE}</style></head><body>\n"
        + "\n".join(parts)
        + "\n</body></html>\n"
    ).encode()
