"""The explorer's HTML, and the page that holds it."""

import base64
import hashlib
from functools import cache
from html import escape
from importlib.resources import files

from convseq.data import summary
from convseq.data.result import Result
from convseq.data.spikes import Spikes
from convseq.report.explorer.content import content_of

_SCRIPTS = ("data.js", "rows.js", "drawing.js", "list.js", "controls.js")
_SLACK = 5_000  # bytes for the page's head


@cache
def _file(name: str) -> str:
    return files(__package__).joinpath(name).read_text(encoding="utf-8")


def _script() -> str:
    return "\n".join(map(_file, _SCRIPTS))


def explorer(result: Result, spikes: Spikes | None, room: int) -> str:
    """In a page, the explorer takes at most `room` bytes, its script and style included."""
    rows = summary.sequences_table(result.sequences, result.parameters)
    table = " ".join(rows.to_html(index=False, border=0).split()) if len(rows) else ""
    frame = _file("explorer.html").replace("<!-- sequences -->", table)
    room -= len(frame) + len(_script()) + len(_file("explorer.css")) + _SLACK
    content = content_of(result, spikes, room)
    return f'{frame}<script type="application/json" id="content">{content}</script>'


def page_around(body: str, title: str, head: str = "") -> str:
    """A page that may load nothing, and may run no script but the explorer's."""
    digest = base64.b64encode(hashlib.sha256(_script().encode()).digest()).decode()
    allowed = f"img-src data:; style-src 'unsafe-inline'; script-src 'sha256-{digest}'"
    return (
        f'<!doctype html><html lang="en"><head><meta charset="utf-8">{head}'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f'<meta http-equiv="Content-Security-Policy" content="default-src \'none\'; {allowed}">'
        f'<link rel="icon" href="data:,"><title>{escape(title)}</title>'
        f"<style>{_file('explorer.css')}</style></head>"
        f'<body>{body}<script type="module">{_script()}</script></body></html>'
    )
