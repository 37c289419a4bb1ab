"""The line that shows what a job is doing."""

import sys
from typing import Any

from tqdm.auto import tqdm


def display(show: bool | None) -> "tqdm[Any]":
    """A bar that runs from 0 to 1. None shows it on a terminal or in a notebook."""
    if show is None:
        show = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    layout = "{percentage:3.0f}%|{bar:20}| {elapsed} {desc}"
    return tqdm(total=1.0, bar_format=layout, leave=False, miniters=0, disable=not show)
