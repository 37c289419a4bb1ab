"""Find repeating spike sequences in neural recordings, with no behavioural labels.

The names in ``__all__`` and ``convseq.spikeinterface`` are the public interface. Each is imported
on first use, so that ``import convseq`` and ``convseq --help`` are quick.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from convseq import plots, simulate
    from convseq.adapters.hosts.neo import to_neo
    from convseq.adapters.hosts.pynapple import to_pynapple
    from convseq.adapters.load import load_spikes
    from convseq.adapters.nwb.store import read_nwb, write_nwb
    from convseq.analysis.apply import apply_sequences
    from convseq.analysis.binning import bin_spikes
    from convseq.analysis.detect import detect_sequences
    from convseq.analysis.label import label_spikes
    from convseq.analysis.splitters import splitters
    from convseq.data.raster import Raster
    from convseq.data.result import Result
    from convseq.data.settings import Settings
    from convseq.data.spikes import Spikes
    from convseq.errors import ConvSeqError, ConvSeqWarning
    from convseq.questions.conditions import relate
    from convseq.questions.periods import across_sessions, compare_periods, compare_routes
    from convseq.questions.position import Calibration, calibrate
    from convseq.questions.sessions import compare_sequences
    from convseq.report.notebook import explore
    from convseq.report.page import write_report

__version__ = "0.1.0"

__all__ = [
    "Calibration",
    "ConvSeqError",
    "ConvSeqWarning",
    "Raster",
    "Result",
    "Settings",
    "Spikes",
    "across_sessions",
    "apply_sequences",
    "bin_spikes",
    "calibrate",
    "compare_periods",
    "compare_routes",
    "compare_sequences",
    "detect_sequences",
    "explore",
    "label_spikes",
    "load_spikes",
    "plots",
    "read_nwb",
    "relate",
    "simulate",
    "splitters",
    "to_neo",
    "to_pynapple",
    "write_nwb",
    "write_report",
]

_HOMES = {
    "adapters.load": ("load_spikes",),
    "analysis.binning": ("bin_spikes",),
    "adapters.hosts.neo": ("to_neo",),
    "adapters.nwb.store": ("read_nwb", "write_nwb"),
    "adapters.hosts.pynapple": ("to_pynapple",),
    "analysis.apply": ("apply_sequences",),
    "analysis.label": ("label_spikes",),
    "analysis.splitters": ("splitters",),
    "analysis.detect": ("detect_sequences",),
    "questions.conditions": ("relate",),
    "questions.periods": ("across_sessions", "compare_periods", "compare_routes"),
    "questions.position": ("Calibration", "calibrate"),
    "questions.sessions": ("compare_sequences",),
    "errors": ("ConvSeqError", "ConvSeqWarning"),
    "data.raster": ("Raster",),
    "report.notebook": ("explore",),
    "report.page": ("write_report",),
    "data.result": ("Result",),
    "data.settings": ("Settings",),
    "data.spikes": ("Spikes",),
}


def __getattr__(name: str) -> Any:
    if name in ("plots", "simulate"):
        return import_module(f"convseq.{name}")
    for module, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"convseq.{module}"), name)
    raise AttributeError(f"module 'convseq' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
