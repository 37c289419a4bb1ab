"""The door: recognise a source, hand it to its adapter, and select its units."""

import inspect
import os
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from convseq.adapters.files import alf, mclust, neurosuite, phy, saved_sortings, suite2p
from convseq.adapters.files.arrays import cell_explorer_file
from convseq.adapters.labels import without_noise
from convseq.adapters.shapes.trains import quantity_seconds
from convseq.data import limits
from convseq.data.options import bin_seconds
from convseq.data.raster import Raster, as_spikes
from convseq.data.result import Result
from convseq.data.settings import positive_number
from convseq.data.spikes import Spikes, matched, origin_of, rows_of, take_units, with_origin
from convseq.errors import ConvSeqError, listing, warn

_HOSTS = {
    "pynwb": "nwb.read:from_container",
    "hdmf": "nwb.read:from_container",
    "pynapple": "hosts.pynapple:from_pynapple",
    "spikeinterface": "hosts.spikeinterface:from_sorting",
    "neo": "hosts.neo:from_neo",
    "h5py": "nwb.read:from_open_file",
}
_SUFFIXES = {
    **dict.fromkeys((".nwb", ".h5", ".hdf5"), "nwb.read:from_path"),
    **dict.fromkeys((".csv", ".tsv", ".txt", ".tab"), "tables.read:from_text"),
    **dict.fromkeys((".npy", ".npz", ".mat"), "files.arrays:from_array_file"),
}
_MOST_HERTZ = 1e12
_ENOUGH_UNITS = 10
_SAME_RATES = 0.3  # the rank correlation that the same cells keep even between running and sleep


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
    layout: str | None = None,
) -> Spikes:
    """Read spike trains from a file, a folder or another library's object.

    The source is never changed. An option that does not apply to it is an error.

    Parameters
    ----------
    source
        A path (NWB, a sorter's or suite2p's folder, table, array or vendor file); an object of
        pynwb, pynapple, SpikeInterface or Neo; a list or dict of spike-time arrays; a DataFrame
        of unit and time; or an N x T NumPy, SciPy or torch matrix.
    units
        A list of ids, or a query on the unit metadata such as ``"quality == 'good'"``.
    time_unit
        "s", "ms", "us", "ns", "min" or "h", for plain numbers. The default is seconds.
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
        .npz and .mat files: the array to read, if there are several, such as ``"spikes.times"``.
    unit_column, time_column
        Tables: the name or position of each column, if the header does not make them clear.
        Units that are numbered within a channel take both, as in ``"channel,unit"``.
    encoding, decimal
        Text tables: the encoding and the decimal mark, if the file leaves them ambiguous.
    include_noise
        True keeps the clusters that are labelled noise, and the ROIs that were rejected.
    layout
        Tables, matrices and cell arrays: whether the units are the "columns" or the "rows", or
        each row of a table is one of the "spikes". By default the values tell.

    Returns
    -------
    Spikes
        Times in float64 seconds on the source's clock.
    """
    options = {name: value for name, value in locals().items() if value is not None}
    spikes = spikes_of(options.pop("source"), None, **options)
    warn(spikes.warnings)
    return spikes


def fresh_warnings(notes: Iterable[str], source: Any) -> list[str]:
    """The notes that the user was not already shown when the source was loaded."""
    shown = source.warnings if isinstance(source, (Spikes, Raster)) else ()
    return [note for note in notes if note not in shown]


def spikes_of(
    source: Any, bin_size: Any, /, units: str | Iterable[Any] | None = None, **options: Any
) -> Spikes:
    """Read a source for a function whose `bin_size` is also the column length of a matrix."""
    keep_noise = options.pop("include_noise", False)
    spikes = _read(source, options, bin_size)
    if keep_noise and "options" in origin_of(spikes):
        spikes = with_origin(
            spikes, options={**origin_of(spikes)["options"], "include_noise": True}
        )
    # Units that are asked for by id are wanted, whatever their labels.
    if not (
        keep_noise or isinstance(source, (Spikes, Raster)) or not isinstance(units, str | None)
    ):
        spikes = without_noise(spikes)
    return _select(spikes, units)


def spikes_for(result: Result, source: Any, bin_size: float, *, compare: bool = False) -> Spikes:
    """The source's trains in the order of a result's units. Those that it lacks are empty.

    With `compare`, a source that looks like another sorting gets a warning.
    """
    spikes = _read(source, {}, bin_size)
    fitted = result.parameters["source"]
    taken = matched(spikes, result.unit_ids, np.array(fitted["rows"]))
    if compare and (cause := _other_sorting(fitted, taken)):
        note = (
            f"{cause} Units are matched by id, so the events mean something only if both were "
            "sorted together or their ids were matched."
        )
        return replace(taken, warnings=(*taken.warnings, note))
    return taken


def _other_sorting(fitted: Mapping[str, Any], spikes: Spikes) -> str | None:
    """Why these spikes may have been sorted apart from those of a fit."""
    now, counts = origin_of(spikes), pd.Series([len(train) for train in spikes.times])
    before = pd.Series(fitted.get("spike_counts", []), dtype=float).reindex(counts.index)
    if (counts == before).mean() > 0.5:
        return None
    for key, what in (("identifier", "the session"), ("path", "the source")):
        if key in fitted and key in now:
            same = fitted[key] == now[key] and (key == "identifier" or before.isna().all())
            return (
                None
                if same
                else f"The fit is from {what} {fitted[key]!r}, and these are other spikes."
            )
    both = pd.concat([counts, before], axis=1)[counts > 0].rank()
    if len(both) >= _ENOUGH_UNITS and both.corr().iloc[0, 1] < _SAME_RATES:
        return (
            "The units' firing rates here are unrelated to those in the fit, as in another sorting."
        )
    return None


def as_seconds(value: Any) -> Any:
    """Quantities, alone or in lists, as plain seconds. Anything else passes through."""
    if hasattr(value, "rescale"):
        return quantity_seconds(value)
    return [as_seconds(item) for item in value] if isinstance(value, (list, tuple)) else value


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
        options["bin_size"] = bin_seconds("bin_size", as_seconds(options["bin_size"]))
    elif column_length is not None and "bin_size" in accepted:
        options["bin_size"] = bin_seconds("bin_size", as_seconds(column_length))
    for name in ("sampling_frequency", "threshold"):
        if name in options:
            options[name] = positive_number(name, options[name])
    if not 1 / limits.MAX_SECONDS <= options.get("sampling_frequency", 1) <= _MOST_HERTZ:
        raise ConvSeqError(
            f"sampling_frequency of {options['sampling_frequency']:g} is implausible. Give it in "
            "Hz."
        )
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
        spikes = with_origin(spikes, path=str(source.resolve()), options=options)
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
        return "files.phy:from_phy"
    if saved_sortings.is_saved_sorting(path):
        return "files.saved_sortings:from_saved"
    if cell_explorer_file(path):
        return "files.arrays:from_array_file"
    labs = {
        "neurosuite": neurosuite.shanks,
        "mclust": mclust.t_files,
        "alf": alf.alf_folders,
        "suite2p": suite2p.planes_in,
    }
    if lab := next((name for name, find in labs.items() if find(path)), None):
        return f"files.{lab}:from_{lab}"
    if path.is_dir() and any((path / name).exists() for name in (".zgroup", "zarr.json")):
        return "nwb.read:from_path"
    return _SUFFIXES.get(
        path.suffix.lower() if path.is_file() else "", "hosts.neo:from_vendor_file"
    )


def _reader_for_object(source: Any) -> str:
    # Hosts are recognised by name, so that none is imported for another's objects.
    for kind in type(source).__mro__:
        if (package := kind.__module__.split(".")[0]) in _HOSTS:
            return _HOSTS[package]
    if isinstance(source, pd.DataFrame):
        return "tables.read:from_frame"
    if len(getattr(source, "shape", ())) == 2:
        return "shapes.matrices:from_matrix"
    if isinstance(source, (Mapping, list, tuple)) or getattr(source, "dtype", None) == np.dtype(
        object
    ):
        first = next(iter(source.values() if isinstance(source, Mapping) else source), None)
        from_neo = type(first).__module__.startswith("neo.") and not isinstance(source, Mapping)
        return "hosts.neo:from_neo" if from_neo else "shapes.trains:from_trains"
    raise ConvSeqError(
        f"Cannot read spikes from this {type(source).__name__}. Give a path, a host library's "
        "object, a list with one array of spike times per unit, or an N x T matrix."
    )
