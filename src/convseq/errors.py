"""What convseq raises and warns."""

import importlib
import inspect
import warnings
from collections.abc import Iterable
from pathlib import Path
from types import ModuleType


class ConvSeqError(Exception):
    """A problem with the input, the options or a file. The message names the next step."""


class ConvSeqWarning(UserWarning):
    """Something about the data or the window that bears on how to read the result."""


def warn(notes: Iterable[str]) -> None:
    """Raise each distinct note as a warning that points at the user's own line."""
    package, frame, level = str(Path(__file__).parent), inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    for note in dict.fromkeys(notes):
        warnings.warn(note, ConvSeqWarning, stacklevel=level)


def require(module: str, extra: str) -> ModuleType:
    """Import an optional library, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ConvSeqError(
            f"This needs {module}, which could not be imported ({error}). "
            f'Install it with: pip install "convseq[{extra}]"'
        ) from error


def listing(values: Iterable[object], most: int = 8) -> str:
    """The first few values, for a message."""
    texts = [str(value) for value in values]
    return ", ".join(texts[:most]) + (f" and {len(texts) - most} more" if len(texts) > most else "")
