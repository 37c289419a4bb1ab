"""The ``convseq`` command."""

import atexit
import gc
import io
import os
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module
from typing import Any

from convseq.cli.parser import build_parser
from convseq.errors import ConvSeqError, ConvSeqWarning

_OBJECTS_PER_COLLECTION = 100_000


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    for stream in (sys.stdout, sys.stderr):  # a name that the terminal cannot show is no failure
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    arguments = build_parser().parse_args(argv)
    if argv is None:
        _collect_less()
    command = arguments.command
    module = "analyse" if command in ("detect", "apply") else command
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        warnings.simplefilter("once", ConvSeqWarning)
        warnings.showwarning = _show_warning
        try:
            return int(getattr(import_module(f"convseq.cli.{module}"), command)(arguments))
        except BrokenPipeError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return 1
        except BaseException as error:
            if _is_interruption(error):
                print("convseq: interrupted", file=sys.stderr, flush=True)
                if argv is None:  # Python would wait for a thread that is still compiling
                    sys.stdout.flush()
                    os._exit(130)
                return 130
            if not isinstance(error, (ConvSeqError, OSError)):
                raise
            print("convseq: error:", " ".join(str(error).split()), file=sys.stderr)
            return 1


def _is_interruption(error: BaseException | None) -> bool:
    """Ctrl-C within Numba or HDF5 comes out as the cause of another error."""
    return error is not None and (
        isinstance(error, KeyboardInterrupt) or _is_interruption(error.__context__)
    )


def _collect_less() -> None:
    """In a process of our own. Walking the libraries' objects takes a fifth of a short run."""
    gc.set_threshold(_OBJECTS_PER_COLLECTION)
    atexit.register(gc.freeze)


def _show_warning(message: Any, *_: Any, **__: Any) -> None:
    from tqdm import tqdm  # it writes around the progress display

    tqdm.write(f"convseq: warning: {message}", file=sys.stderr)
