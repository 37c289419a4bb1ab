"""The door: recognise a source, hand it to its adapter, and settle units, epochs and bins."""

import inspect
import os
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from convseq.adapters import phy, saved_sortings
from convseq.adapters.arrays import quantity_seconds
from convseq.data import intervals
from convseq.data.raster import Raster, as_spikes, make_raster
from convseq.data.result import Result
from convseq.data.settings import positive_number
from convseq.data.spikes import Spikes, match_ids, rows_of, take_units
from convseq.errors import ConvSeqError, listing, warn

_HOSTS = {
    "pynwb": "nwb.read:from_container",
    "hdmf": "nwb.read:from_container",
    "pynapple": "pynapple:from_pynapple",
    "spikeinterface": "spikeinterface:from_sorting",
    "neo": "neo:from_neo",
    "h5py": "nwb.read:from_open_file",
}
_SUFFIXES = {
    **dict.fromkeys((".nwb", ".h5", ".hdf5"), "nwb.read:from_path"),
    **dict.fromkeys((".csv", ".tsv", ".txt", ".tab"), "tables:from_text"),
    **dict.fromkeys((".npy", ".npz", ".mat"), "array_files:from_array_file"),
}


def load_spikes(
    source: Any,
    *,
    units: str | Iterable[Any] | None = None,
    time_unit: str | None = None,
    sampling_frequency: float | None = None,
    table: str | None = None,
    series: str | None = None,
    threshold: float | None = None,
    bin_size: float | None = None,
    start_time: float | None = None,
    variable: str | None = None,
    unit_column: str | int | None = None,
    time_column: str | int | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    include_noise: bool | None = None,
) -> Spikes:
    """Read spike trains from a file, a folder or another library's object.

    The source is never changed. An option that does not apply to it is an error.

    Parameters
    ----------
    source
        A path (NWB, Phy or SpikeInterface folder, table, array or vendor file); an object of
        pynwb, pynapple, SpikeInterface or Neo; a list or dict of spike-time arrays; a DataFrame
        of unit and time; or an N x T NumPy, SciPy or torch matrix.
    units
        A list of ids, or a query on the unit metadata such as ``"quality == 'good'"``.
    time_unit
        "s", "ms", "us" or "ns", for times that come as plain numbers. The default is seconds.
    sampling_frequency
        In Hz, for times that are sample numbers. For a matrix, its columns per second.
    table, series
        NWB: the name or path of the Units table or RoiResponseSeries, if there are several.
    threshold
        Continuous traces: an event is a rise through this many robust SDs above the median.
        The default is 3.
    bin_size, start_time
        Matrices: seconds per column, and the time of the first column in seconds (0).
    variable
        .npz and .mat files: the array to read, if there are several.
    unit_column, time_column
        Tables: the name or position of each column, if the header does not make them clear.
    encoding, decimal
        Text tables: the encoding and the decimal mark, if the file leaves them ambiguous.
    include_noise
        Phy and SpikeInterface: True keeps the clusters that are labelled noise.

    Returns
    -------
    Spikes
        Times in float64 seconds on the source's clock.
    """
    options = {name: value for name, value in locals().items() if value is not None}
    spikes = _read(options.pop("source"), {k: v for k, v in options.items() if k != "units"})
    warn(spikes.warnings)
    return _select(spikes, units)


def bin_spikes(
    source: Any, bin_size: float, *, epochs: Any = None, units: str | Iterable[Any] | None = None
) -> Raster:
    """Bin spikes into a binary unit-by-time matrix.

    Bins start afresh in each epoch, hold their left edge, and are never partial, as in Elephant.

    Parameters
    ----------
    source
        Anything that :func:`load_spikes` takes.
    bin_size
        Seconds per bin.
    epochs, units
        As in :func:`detect_sequences`.

    Returns
    -------
    Raster
    """
    spikes = spikes_of(source, bin_size, units)
    size = positive_number("bin_size", as_seconds(bin_size))
    raster = make_raster(spikes, choose_bin_size(spikes, size, size), choose_epochs(spikes, epochs))
    warn(fresh_warnings(raster.warnings, source))
    return raster


def fresh_warnings(notes: Iterable[str], source: Any) -> list[str]:
    """The notes that the user was not already shown when the source was loaded."""
    shown = source.warnings if isinstance(source, (Spikes, Raster)) else ()
    return [note for note in notes if note not in shown]


def spikes_of(
    source: Any, bin_size: Any, /, units: str | Iterable[Any] | None = None, **options: Any
) -> Spikes:
    """Read a source for a function whose `bin_size` is also the column length of a matrix."""
    return _select(_read(source, options, bin_size), units)


def spikes_for(result: Result, source: Any, bin_size: float) -> Spikes:
    """The source's trains in the order of a result's units. Those that it lacks are empty."""
    spikes = _read(source, {}, bin_size)
    rows = match_ids(result.unit_ids, spikes.unit_ids)
    fitted = np.array(result.parameters["source"]["rows"])
    # Rows tell apart units with one id, even if only some of them were analysed.
    known = match_ids(fitted, spikes._rows)
    if (known >= 0).all() and np.array_equal(spikes.unit_ids[known], result.unit_ids):
        rows = known
    if (missing := rows < 0).all():
        raise ConvSeqError(
            f"None of the result's units ({listing(result.unit_ids, 4)}) is in this source "
            f"({listing(spikes.unit_ids, 4)}). Units are matched by id, so give both the same ids."
        )
    taken, notes = take_units(spikes, np.where(missing, rows.max(), rows)), spikes.warnings
    if missing.any():
        notes += (
            f"{missing.sum()} of the result's units are not in this source: "
            f"{listing(result.unit_ids[missing])}.",
        )
    times = tuple(
        train[:0] if absent else train for train, absent in zip(taken.times, missing, strict=True)
    )
    return replace(
        taken,
        times=times,
        unit_ids=result.unit_ids,
        warnings=notes,
        _rows=np.where(missing, -1, taken._rows),
    )


def as_seconds(value: Any) -> Any:
    """Quantities, alone or in lists, as plain seconds. Anything else passes through."""
    if hasattr(value, "rescale"):
        return quantity_seconds(value)
    return [as_seconds(item) for item in value] if isinstance(value, (list, tuple)) else value


def choose_bin_size(spikes: Spikes, bin_size: Any, default: float) -> float:
    """The bin in seconds. Data that came in frames can only be binned in whole frames."""
    frame = spikes._frame
    if bin_size is None:
        return default if frame is None else frame * max(int(default / frame + 1e-6), 1)
    size = positive_number("bin_size", as_seconds(bin_size))
    if frame is None:
        return size
    frames = round(size / frame)
    if frames < 1 or abs(size / frame - frames) > 0.01:
        raise ConvSeqError(
            f"This source comes in frames of {frame:g} s, which do not fit bins of {size:g} s. "
            "Use a whole number of frames."
        )
    return size if abs(size / frame - frames) < 1e-12 else frames * frame


def choose_epochs(spikes: Spikes, epochs: Any) -> np.ndarray | None:
    """Epochs in any accepted form as sorted, disjoint seconds."""
    if epochs is None:
        return None
    if isinstance(epochs, str):
        if epochs not in spikes.named_epochs:
            names = listing(spikes.named_epochs, 20) or "none; give (start, stop) times in seconds"
            raise ConvSeqError(f"There are no epochs named {epochs!r}. This source has: {names}.")
        rows: Any = spikes.named_epochs[epochs]
    elif hasattr(epochs, "durations"):  # Neo
        starts = as_seconds(epochs.times)
        rows = np.c_[starts, starts + as_seconds(epochs.durations)]
    elif hasattr(epochs, "start_time"):  # NWB, or a table of events
        rows = np.c_[epochs["start_time"][:], epochs["stop_time"][:]]
    elif hasattr(epochs, "start") and hasattr(epochs, "end"):  # pynapple
        rows = np.c_[epochs.start, epochs.end]
    else:
        rows = as_seconds(epochs)
    if not len(tidied := intervals.tidy(rows)):
        raise ConvSeqError("The epochs hold no time. Give at least one (start, stop) in seconds.")
    return tidied


def _select(spikes: Spikes, units: str | Iterable[Any] | None) -> Spikes:
    return (
        spikes
        if units is None
        else take_units(spikes, rows_of(spikes.unit_ids, spikes.metadata, units))
    )


def _read(source: Any, options: dict[str, Any], column_length: Any = None) -> Spikes:
    if isinstance(source, (Spikes, Raster)):
        if options:
            raise ConvSeqError(
                f"{listing(options)} cannot apply to spikes that are already loaded. Leave it out."
            )
        return source if isinstance(source, Spikes) else as_spikes(source)
    if isinstance(source, (str, os.PathLike)):
        source = _existing(source)
    reader = _reader(
        _reader_for_path(source) if isinstance(source, Path) else _reader_for_object(source)
    )
    accepted = list(inspect.signature(reader).parameters)[1:]
    if unused := [name for name in options if name not in accepted]:
        raise ConvSeqError(
            f"{listing(unused)} does not apply to this source. Its options are: "
            f"{listing(accepted) or 'none'}."
        )
    if "bin_size" in options:
        options["bin_size"] = positive_number("bin_size", as_seconds(options["bin_size"]))
    elif column_length is not None and "bin_size" in accepted:
        options["bin_size"] = positive_number("bin_size", as_seconds(column_length))
    for name in ("sampling_frequency", "threshold"):
        if name in options:
            options[name] = positive_number(name, options[name])
    if "start_time" in options:
        options["start_time"] = float(as_seconds(options["start_time"]))
    try:
        spikes = reader(source, **options)
    except OSError as error:
        raise ConvSeqError(
            f"Cannot read {error.filename or source}: {error.strerror or error}. Check the file "
            "and its permissions."
        ) from error
    if isinstance(source, Path):
        spikes = replace(
            spikes, _origin={**spikes._origin, "path": str(source.resolve()), "options": options}
        )
    return spikes


def _existing(source: str | os.PathLike[str]) -> Path:
    if "://" in str(source):
        raise ConvSeqError(
            "convseq does not fetch URLs. Open the file with remfile and pynwb, and pass the "
            "NWBFile."
        )
    path = Path(source).expanduser()
    if not os.path.exists(path):
        raise ConvSeqError(f"{path} does not exist. Check the path.")
    return path


def _reader(name: str) -> Callable[..., Spikes]:
    module, function = name.split(":")
    reader: Callable[..., Spikes] = getattr(import_module(f"convseq.adapters.{module}"), function)
    return reader


def _reader_for_path(path: Path) -> str:
    if phy.find_folder(path):
        return "phy:from_phy"
    if saved_sortings.is_saved_sorting(path):
        return "saved_sortings:from_saved"
    if path.is_dir() and any((path / name).exists() for name in (".zgroup", "zarr.json")):
        return "nwb.read:from_path"
    return _SUFFIXES.get(path.suffix.lower() if path.is_file() else "", "neo:from_vendor_file")


def _reader_for_object(source: Any) -> str:
    # Hosts are recognised by name, so that none is imported for another's objects.
    for kind in type(source).__mro__:
        if (package := kind.__module__.split(".")[0]) in _HOSTS:
            return _HOSTS[package]
    if isinstance(source, pd.DataFrame):
        return "tables:from_frame"
    if len(getattr(source, "shape", ())) == 2:
        return "arrays:from_matrix"
    if isinstance(source, (Mapping, list, tuple)) or getattr(source, "dtype", None) == np.dtype(
        object
    ):
        first = next(iter(source.values() if isinstance(source, Mapping) else source), None)
        from_neo = type(first).__module__.startswith("neo.") and not isinstance(source, Mapping)
        return "neo:from_neo" if from_neo else "arrays:from_trains"
    raise ConvSeqError(
        f"Cannot read spikes from this {type(source).__name__}. Give a path, a host library's "
        "object, a list with one array of spike times per unit, or an N x T matrix."
    )
