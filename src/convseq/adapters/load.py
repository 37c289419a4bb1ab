"""The door: recognise a source, hand it to its adapter, and select its units."""

import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from importlib import import_module
from pathlib import Path
from typing import Any

import pandas as pd

from convseq.adapters.files import alf, mclust, neurosuite, phy, saved_sortings, suite2p
from convseq.adapters.files.arrays import cell_explorer_files
from convseq.adapters.labels import without_noise
from convseq.adapters.reading import Reading
from convseq.adapters.shapes.trains import quantity_seconds
from convseq.data.ids import rows_of
from convseq.data.options import checked_reading
from convseq.data.raster import Raster, as_spikes
from convseq.data.spikes import Spikes, origin_of, take_units, with_origin
from convseq.errors import ConvSeqError, listing, warn
from convseq.system.folders import matches

_HOSTS = {
    "pynwb": "nwb.read:from_container",
    "hdmf": "nwb.read:from_container",
    "pynapple": "hosts.pynapple:from_pynapple",
    "spikeinterface": "hosts.spikeinterface:from_sorting",
    "neo": "hosts.neo:from_neo",
    "h5py": "nwb.read:from_open_file",
}
_DEEPEST = 3  # folders, as in SpikeGLX's run_g0/run_g0_imec0/kilosort4
_VENDOR = "hosts.neo:from_vendor_file"
_SUFFIXES = {
    **dict.fromkeys((".plx", ".nex"), _VENDOR),
    **dict.fromkeys((".nwb", ".h5", ".hdf5"), "nwb.read:from_path"),
    **dict.fromkeys((".csv", ".tsv", ".txt", ".tab"), "tables.read:from_text"),
    **dict.fromkeys((".npy", ".npz", ".mat"), "files.arrays:from_array_file"),
}
# Formats of several files, by what finds them. Where a folder holds several, the first is read.
_FOLDERS: dict[str, tuple[Callable[[Path], Any], str]] = {
    "Phy or Kilosort output": (phy.find_folder, "files.phy:from_phy"),
    "A saved sorting": (saved_sortings.is_saved_sorting, "files.saved_sortings:from_saved"),
    "CellExplorer's file": (cell_explorer_files, "files.arrays:from_array_file"),
    "Neurosuite's files": (neurosuite.shanks, "files.neurosuite:from_neurosuite"),
    "MClust's files": (mclust.t_files, "files.mclust:from_mclust"),
    "ALF files": (alf.times_files, "files.alf:from_alf"),
    "suite2p's output": (suite2p.planes_in, "files.suite2p:from_suite2p"),
}


def load_spikes(
    source: Any,
    *,
    units: str | Iterable[Any] | None = None,
    time_unit: str | None = None,
    sampling_frequency: float | None = None,
    table: str | Sequence[str] | None = None,
    series: str | Sequence[str] | None = None,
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
        In Hz, for times that are sample numbers. For a matrix or a series, its frames per second.
        It replaces any rate that the source states.
    table, series
        NWB: the name or path of the Units table or RoiResponseSeries, if there are several. A list
        reads several probes or planes together; ids that clash get their table's name.
    threshold
        Continuous traces: an event is a rise whose slope is over this many robust SDs.
        The default is 3.
    bin_size, start_time
        Matrices: seconds per column, and the time of the first column in seconds (0).
    variable
        .npz and .mat files: the array to read, if there are several, such as ``"spikes.times"``.
        Tables with a row for each unit and frame: the column of values.
    unit_column, time_column
        Tables: the name or position of each column, if the header does not make them clear.
        Units that are numbered within a channel take both, as in ``"channel,unit"``. With a
        `layout`, 0 says that each unit's first number is its id.
    encoding, decimal
        Text tables, those of epochs too: the encoding, by default UTF-8, and the decimal mark if
        the file leaves it ambiguous.
    include_noise
        True keeps the clusters that are labelled noise, and the ROIs that were rejected.
    layout
        Tables, matrices and cell arrays: whether the units are the "columns" or the "rows", or
        each row of a table is one of the "spikes". By default the values tell.

    Returns
    -------
    Spikes
        Times in float64 seconds on the source's clock. Its ``reading`` says how they were read.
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
    spikes = read(source, options, {"bin_size": bin_size})
    if keep_noise:
        used = origin_of(spikes).get("options", {})
        spikes = with_origin(spikes, options={**used, "include_noise": True})
    # Units that are asked for by id are wanted, whatever their labels.
    if not (keep_noise or isinstance(source, (Spikes, Raster))) and isinstance(units, str | None):
        spikes = without_noise(spikes)
    if units is None:
        return spikes
    rows = rows_of(spikes.unit_ids, spikes.metadata, units)
    return take_units(spikes, rows, f"selected among {spikes.n_units:,}")


def as_seconds(value: Any) -> Any:
    """Quantities, alone or in lists, as plain seconds. Anything else passes through."""
    if hasattr(value, "rescale"):
        return quantity_seconds(value)
    return [as_seconds(item) for item in value] if isinstance(value, (list, tuple)) else value


def read(source: Any, given: Mapping[str, Any], defaults: Mapping[str, Any]) -> Spikes:
    """Every unit of a source. The `given` options must apply to it, and the `defaults` may."""
    if isinstance(source, (Spikes, Raster)):
        if given:
            raise ConvSeqError(
                f"{listing(given)} cannot apply to spikes that are already loaded. Leave it out."
            )
        return source if isinstance(source, Spikes) else as_spikes(source)
    given, defaults = (
        checked_reading({name: as_seconds(value) for name, value in own.items()})
        for own in (given, defaults)
    )
    reading = Reading(given, defaults)
    reading.option("encoding"), reading.option("decimal")  # a file of epochs may need them
    try:
        if isinstance(source, (str, os.PathLike)):
            reading.facts["path"] = str((source := _existing(source)).resolve())
            spikes = _from_path(source, reading)
        else:
            spikes = _call(_reader_for_object(source), source, reading)
    except OSError as error:
        raise ConvSeqError(
            f"Cannot read {error.filename or source}: {error.strerror or error}. Check the file "
            "and its permissions."
        ) from error
    if unused := [name for name in given if name not in reading.consulted]:
        raise ConvSeqError(
            f"{listing(unused)} does not apply to this source. Its options are: "
            f"{listing(reading.consulted, 20) or 'none'}."
        )
    options = {name: value for name, value in reading.consulted.items() if value is not None}
    sentence = reading.sentence(spikes.n_units)
    spikes = with_origin(spikes, **reading.facts, options=options, reading=sentence)
    notes = tuple(dict.fromkeys((*reading.notes, *spikes.warnings)))
    return replace(spikes, warnings=notes, _assumed_seconds=reading.assumed_seconds)


def is_whole_file(path: Path) -> bool:
    """Whether a file is read alone, and does not stand for the others in its folder."""
    return path.suffix.lower() in _SUFFIXES and not any(find(path) for find, _ in _FOLDERS.values())


def _call(reader: str, source: Any, reading: Reading) -> Spikes:
    module, function = reader.split(":")
    spikes: Spikes = getattr(import_module(f"convseq.adapters.{module}"), function)(source, reading)
    return spikes


def _from_path(path: Path, reading: Reading) -> Spikes:
    is_zarr = any((path / name).exists() for name in (".zgroup", "zarr.json"))
    if is_zarr and not saved_sortings.is_saved_sorting(path):
        return _call("nwb.read:from_path", path, reading)
    formats = [name for name, (find, _) in _FOLDERS.items() if find(path)]
    if formats:
        inner = _sortings_in(path, "*/")
        name = reading.choose("formats", None, *([own] for own in formats), inner)
        return _call(_FOLDERS[name][1], path, reading)
    try:
        return _call(_SUFFIXES.get(path.suffix.lower() * path.is_file(), _VENDOR), path, reading)
    except ConvSeqError:
        depths = (_sortings_in(path, "*/" * depth) for depth in range(1, _DEEPEST + 1))
        if not (inner := next(filter(None, depths), [])):
            raise
    return _from_path(path / reading.choose("folders of a sorter", None, inner), reading)


def _sortings_in(path: Path, pattern: str) -> list[str]:
    folders = (
        own for own in matches(path, pattern) if own.is_dir() and own.name != "sorter_output"
    )
    finders = [
        find for find, _ in _FOLDERS.values() if find not in (alf.times_files, suite2p.planes_in)
    ]
    return [
        own.relative_to(path).as_posix() for own in folders if any(find(own) for find in finders)
    ]


def _existing(source: str | os.PathLike[str]) -> Path:
    if "://" in str(source):
        raise ConvSeqError("convseq does not fetch URLs. Pass the NWBFile that remfile streams.")
    path = Path(source).expanduser()
    if not os.path.exists(path):
        raise ConvSeqError(f"{path} does not exist. Check the path.")
    return path


def _reader_for_object(source: Any) -> str:
    # Hosts are recognised by name, so that none is imported for another's objects.
    for kind in type(source).__mro__:
        if (package := kind.__module__.split(".")[0]) in _HOSTS:
            return _HOSTS[package]
    if isinstance(source, pd.DataFrame):
        return "tables.read:from_frame"
    if len(getattr(source, "shape", ())) == 2:
        return "shapes.matrices:from_matrix"
    if isinstance(source, (Mapping, list, tuple)) or getattr(source, "dtype", None) == "O":
        first = next(iter(source.values() if isinstance(source, Mapping) else source), None)
        from_neo = type(first).__module__.startswith("neo.") and not isinstance(source, Mapping)
        return "hosts.neo:from_neo" if from_neo else "shapes.trains:from_trains"
    raise ConvSeqError(
        f"Cannot read spikes from this {type(source).__name__}. Give a path, a host library's "
        "object, a list with one array of spike times per unit, or an N x T matrix."
    )
