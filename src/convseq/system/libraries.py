"""Import a library whose import needs the home folder, on machines where that cannot be used."""

import importlib
import os
import sys
import tempfile
from types import ModuleType

from convseq.errors import ConvSeqError


def import_pynwb() -> ModuleType:
    """pynwb makes a cache folder as it is imported, and unpickles what it finds there."""
    try:
        return importlib.import_module("pynwb")
    except ImportError:
        raise
    except Exception:  # a damaged pickle can raise anything
        for name in [name for name in sys.modules if name.split(".")[0] == "pynwb"]:
            del sys.modules[name]
    before = {name: os.environ.get(name) for name in ("XDG_CACHE_HOME", "PYNWB_NO_CACHE_DIR")}
    try:
        with tempfile.TemporaryDirectory() as folder:
            os.environ.update(XDG_CACHE_HOME=folder, PYNWB_NO_CACHE_DIR="1")
            return importlib.import_module("pynwb")
    except OSError as error:
        raise ConvSeqError(
            f"pynwb cannot make its cache folder ({error}). Set XDG_CACHE_HOME to a folder that "
            "can be written to."
        ) from error
    finally:
        for name, value in before.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value
