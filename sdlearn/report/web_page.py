"""A report as one HTML file, which needs no other."""

from __future__ import annotations

from base64 import b64encode
from html import escape

from sdlearn.report.document import Block, Document, Heading, Paragraph, Picture

_STYLE = """
body { font: 11pt/1.45 Georgia, serif; max-width: 52em; margin: 2em auto; padding: 0 1em }
h1, h2, table, .note, figcaption { font-family: Arial, Helvetica, sans-serif }
h2 { font-size: 13pt; margin-top: 1.8em }
table { border-collapse: collapse; width: 100%; font-size: 9.5pt; margin: 1em 0 0.5em;
  border-top: 1.5px solid; border-bottom: 1.5px solid }
caption { padding-bottom: 0.4em }
th, td { padding: 0.2em 0.5em; font-weight: normal; vertical-align: top }
tr:first-child:not(:has(td)) th { font-weight: bold; box-shadow: 0 1px; vertical-align: bottom }
.note, figcaption { font-size: 9pt; margin: 0.3em 0 }
figure { margin: 1.2em 0; break-inside: avoid }
img { max-width: 100% }
"""


def _html(block: Block) -> str:
    if isinstance(block, Heading):
        return f"<h2>{escape(block.text)}</h2>"
    if isinstance(block, Paragraph):
        kind = ' class="note"' * block.is_note
        return f"<p{kind}>{escape(block.text)}</p>"
    if isinstance(block, Picture):
        source = f"data:image/png;base64,{b64encode(block.png).decode()}"
        image = f'<img src="{source}" width="{96 * block.width:.0f}" alt="{block.label}">'
        caption = f"<figcaption><b>{block.label}</b> {escape(block.caption)}</figcaption>"
        return f"<figure>{image}{caption}</figure>"
    return block.as_html()


def as_html(document: Document) -> bytes:
    title = escape(document.title)
    lines = [
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
        f"<title>{title or 'Results'}</title>\n<style>{_STYLE}</style>\n</head>\n<body>",
        f"<h1>{title}</h1>" * bool(title),
        *map(_html, document.blocks),
        "</body>\n</html>\n",
    ]
    return "\n".join(lines).encode()
