"""The report's explorer, in a notebook."""

from html import escape
from typing import Any

from convseq.analysis.sources import own_spikes, spikes_in
from convseq.data.result import Result, session_of_result
from convseq.errors import ConvSeqError
from convseq.report.explorer.markup import explorer, page_around

_MOST_BYTES = 6_000_000  # the notebook's file holds them too
_HEIGHT = 1020  # pixels


class _Frame:
    def __init__(self, page: str) -> None:
        self._page = page

    def _repr_html_(self) -> str:
        # The sandbox keeps the script, its keys and its style apart from the notebook's.
        return (
            f'<iframe title="convseq explorer" sandbox="allow-scripts" width="100%" '
            f'height="{_HEIGHT}" style="border: 0" srcdoc="{escape(self._page)}"></iframe>'
        )

    def __repr__(self) -> str:
        return "<convseq explorer: it shows in a notebook. Elsewhere, use convseq.write_report.>"


def explore(result: Result, source: Any = None) -> object:
    """Show the report's explorer in a notebook, as the last line of a cell.

    It adds up to 6 MB to the notebook, and needs no running kernel.

    Parameters
    ----------
    result
        The result to explore. Times are shown in seconds on the source's clock.
    source
        The spikes. By default they are looked for where they were read from.

    Returns
    -------
    object
        Something for a notebook to display.

    Raises
    ------
    ConvSeqError
        If no source is given, and the spikes cannot be found.
    """
    path = session_of_result(result).path
    spikes = own_spikes(result, path) if source is None else spikes_in(result, source)
    if spikes is None:
        raise ConvSeqError("The result's spikes could not be found. Give them as the source.")
    return _Frame(page_around(explorer(result, spikes, _MOST_BYTES), "Spike sequences"))
