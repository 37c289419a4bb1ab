"""Importing this module adds ``analyzer.compute("convseq")`` to SpikeInterface."""

import hashlib
import json
from dataclasses import asdict, fields
from inspect import signature
from typing import Any

import numpy as np
import pandas as pd

from convseq.adapters.epochs import with_epochs
from convseq.adapters.hosts.spikeinterface import recording_of
from convseq.adapters.labels import is_noise, label_columns, unit_table
from convseq.adapters.load import as_seconds, spikes_of
from convseq.analysis.detect import detect_sequences
from convseq.data.result import COLUMNS, Result, chains_of
from convseq.data.settings import Settings
from convseq.data.stored import checked, pack_chains, unpack_chains
from convseq.data.upgrades import current_tables
from convseq.errors import ConvSeqError, require, warn

require("spikeinterface", "spikeinterface")

from spikeinterface.core.sortinganalyzer import AnalyzerExtension, register_result_extension  # noqa: E402
from spikeinterface.widgets.base import BaseWidget  # noqa: E402

__all__ = ["ComputeConvSeq", "ConvSeqWidget", "compute_convseq", "plot_convseq"]

_FORMAT_VERSION = 4
_SAME_TIME = 1e-4  # seconds


class ComputeConvSeq(AnalyzerExtension):
    """Find repeating spike sequences in a SortingAnalyzer; ``get_data()`` gives a Result.

    After units are selected, merged, split or relabelled, or times shifted, the result is stale.
    ``get_data()`` then refuses until it is computed again, and ``get_data(allow_stale=True)``
    gives the earlier result.

    Parameters
    ----------
    window
        "auto", or the longest sequence to look for, in seconds.
    include_noise
        Whether to keep units that are labelled noise.
    **options
        Options of :func:`convseq.detect_sequences`. ``progress_bar`` takes the place of
        ``progress``.
    """

    extension_name = "convseq"
    need_job_kwargs = True
    _unfinished = False

    def __init__(self, sorting_analyzer: Any) -> None:
        super().__init__(sorting_analyzer)
        # SpikeInterface holds it weakly, and get_data needs it to tell whether it is stale.
        self._kept_alive = sorting_analyzer

    # The host clears the saved result before it looks at the options, and again after any error.
    # So nothing is saved or deleted here until there is a new result to take its place.
    def set_params(self, save: bool = True, **params: Any) -> None:
        """Check the options. They are saved with the result."""
        self._unfinished = True
        super().set_params(save=False, **params)

    def run(self, save: bool = True, **kwargs: Any) -> None:
        """Compute, and then replace the saved result."""
        super().run(save=False, **kwargs)
        self._unfinished = False
        if save and not self.sorting_analyzer.is_read_only():
            self.save()

    def _delete_extension_folder(self) -> None:
        if self._unfinished:
            self.sorting_analyzer.extensions = _SparedOnce(self.sorting_analyzer)
        else:
            super()._delete_extension_folder()

    def _set_params(
        self, window: Any = "auto", include_noise: bool = False, **options: Any
    ) -> dict[str, Any]:
        elsewhere = ("source", "window", "progress", "client")
        known = [name for name in signature(detect_sequences).parameters if name not in elsewhere]
        if unknown := sorted(set(options) - set(known)):
            raise ConvSeqError(
                f"There is no option {unknown[0]}. The options are window, include_noise, "
                f"{', '.join(known)}."
            )
        if isinstance(options.get("settings"), Settings):
            options["settings"] = asdict(options["settings"])
        if options.get("epochs") is not None and not isinstance(options["epochs"], str):
            spikes = spikes_of(self.sorting_analyzer, None, include_noise=True)
            spikes, options["epochs"] = with_epochs(spikes, options["epochs"])
            warn(spikes.warnings)
        given = {"window": window, "include_noise": include_noise, **options}
        return dict(
            json.loads(
                json.dumps(
                    {k: as_seconds(v) for k, v in given.items()},
                    default=lambda v: np.asarray(v).tolist(),
                )
            )
        )

    def _run(self, verbose: bool = False, **job_kwargs: Any) -> None:
        options = dict(self.params)
        units, analyzer = self._still_there(options.pop("units", None)), self.sorting_analyzer
        spikes = spikes_of(analyzer, None, units, include_noise=options.pop("include_noise"))
        warn(spikes.warnings)
        options["settings"] = Settings(**(options.get("settings") or {}))
        result = detect_sequences(spikes, progress=job_kwargs.get("progress_bar"), **options)
        self.data.update(_pack(result, analyzer))

    def _still_there(self, units: Any) -> Any:
        """After a merge, the chosen ids that remain, and merged units in place of the rest."""
        sorting = self.sorting_analyzer.sorting
        merged = sorting.get_property("is_merged")
        if not isinstance(units, list) or merged is None:
            return units
        wanted = np.isin(sorting.unit_ids.astype(str), np.array(units).astype(str))
        return sorting.unit_ids[
            wanted | (merged.astype(bool) & (wanted.sum() < len(units)))
        ].tolist()

    @property
    def is_stale(self) -> bool:
        """Whether the units, labels, spikes or clock have changed since it was computed."""
        header, analyzer = _header(self.data), self.sorting_analyzer
        if header["fingerprint"] != _fingerprint(analyzer) or self._clock_has_moved(header):
            return True
        if "labels" in header:
            return bool(header["labels"] != _labels(analyzer))
        # Format 1 kept no labels. It is stale if a unit that it used is noise now.
        noise = analyzer.sorting.unit_ids[is_noise(_properties(analyzer))].astype(str)
        used = np.array(header["unit_ids"]).astype(str)
        return not self.params.get("include_noise") and bool(np.isin(noise, used).any())

    def _clock_has_moved(self, header: dict[str, Any]) -> bool:
        now, before = _clock(self.sorting_analyzer), header.get("clock")
        # An analyzer that was loaded without its recording starts from 0, and has not moved.
        had_recording = before is None or "recording" in before
        if had_recording and "recording" not in now and not now["spikes"][0]:
            return False
        if before is None:  # earlier formats show only that the analysed time is no longer there
            first, last = np.array(self.data["epochs"][...]).flat[[0, -1]]
            return bool(max(now["spikes"][0] - first, last - now["spikes"][-1]) > _SAME_TIME)
        return any(
            len(now[key]) != len(before[key])
            or not np.allclose(now[key], before[key], 0, _SAME_TIME)
            for key in now.keys() & before.keys()
        )

    def _get_data(self, allow_stale: bool = False) -> Result:
        if not allow_stale and self.is_stale:
            raise ConvSeqError(
                "This convseq result is stale: units were selected, merged, split or relabelled, "
                'or times shifted, after it was computed. Call analyzer.compute("convseq") again, '
                "or get_data(allow_stale=True) for the earlier result."
            )
        return _unpack(self.data)

    def _carry_over(self, *_: Any, **__: Any) -> dict[str, np.ndarray]:
        # Curation stays quick; the fingerprint shows whether the result still applies.
        return {key: np.array(value[...]) for key, value in self.data.items()}

    _select_extension_data = _select_units_extension_data = _carry_over
    _merge_extension_data = _split_extension_data = _carry_over


class _SparedOnce(dict[str, Any]):
    """An analyzer's extensions, from which the host is about to drop the earlier result."""

    def __init__(self, analyzer: Any) -> None:
        super().__init__(analyzer.extensions)
        self._analyzer, self._plain = analyzer, analyzer.extensions

    def pop(self, *_: Any) -> None:
        self._analyzer.extensions = self._plain


def _fingerprint(analyzer: Any) -> str:
    sorting = analyzer.sorting
    digest, vector = (
        hashlib.sha256(json.dumps([str(u) for u in sorting.unit_ids]).encode()),
        sorting.to_spike_vector(),
    )
    order = np.lexsort([vector[name] for name in ("unit_index", "sample_index", "segment_index")])
    for name in ("segment_index", "sample_index", "unit_index"):
        digest.update(vector[name][order].astype("<i8").tobytes())
    return digest.hexdigest()


def _clock(analyzer: Any) -> dict[str, list[float]]:
    """Seconds at the edges of the spikes' epochs, and at the start of each recorded segment."""
    clock = {"spikes": spikes_of(analyzer, None, include_noise=True).epochs.ravel().tolist()}
    if (recording := recording_of(analyzer)) is not None:
        segments = range(recording.get_num_segments())
        clock["recording"] = [float(recording.sample_index_to_time(0, n)) for n in segments]
    return clock


def _properties(analyzer: Any) -> pd.DataFrame:
    sorting = analyzer.sorting
    values = {key: sorting.get_property(key) for key in sorting.get_property_keys()}
    return unit_table(values, len(sorting.unit_ids))


def _labels(analyzer: Any) -> dict[str, list[str]]:
    table = _properties(analyzer)
    words = {
        name: [str(value) for value in table[name]]
        for name in label_columns(table)
        if table[name].dtype.kind not in "iuf"
    }
    return {name: own for name, own in words.items() if set(own) - {"", "False"}}


def _pack(result: Result, analyzer: Any) -> dict[str, np.ndarray]:
    """Plain numeric arrays only: some formats alter DataFrames and text."""
    header = {
        "format_version": _FORMAT_VERSION,
        "fingerprint": _fingerprint(analyzer),
        "labels": _labels(analyzer),
        "clock": _clock(analyzer),
        "parameters": result.parameters,
        "warnings": result.warnings,
        "unit_ids": result.unit_ids.tolist(),
    }
    data = {"header": np.frombuffer(json.dumps(header).encode(), np.uint8)}
    for field in fields(result):
        value = getattr(result, field.name)
        if field.name in COLUMNS:
            data[field.name] = value.drop(columns="unit_id", errors="ignore").to_numpy(np.float64)
        elif isinstance(value, np.ndarray) and field.name not in header:
            data[field.name] = value
    if chains := chains_of(result):
        data["chains"], data["models"] = pack_chains(chains)
    return data


def _header(data: dict[str, Any]) -> dict[str, Any]:
    header = dict(json.loads(np.asarray(data["header"][...], np.uint8).tobytes()))
    if header["format_version"] not in range(1, _FORMAT_VERSION + 1):
        raise ConvSeqError(
            f"This result has format version {header['format_version']}. Upgrade convseq to read "
            "it."
        )
    return header


def _unpack(data: dict[str, Any]) -> Result:
    header, values = (
        _header(data),
        {key: np.array(value[...]) for key, value in data.items() if key != "header"},
    )
    ids, parts = np.array(header["unit_ids"]), {}
    for name in COLUMNS.keys() & values.keys():
        rows = values.pop(name)
        columns = [column for column in COLUMNS[name] if column != "unit_id"]
        part = dict(zip(columns, rows.T, strict=False))  # new columns were added at the end
        parts[name] = [part | {"unit_id": np.resize(ids, len(rows))}]
    tables = current_tables(parts, ids, header["format_version"])
    chains = unpack_chains(*(values.pop(name, np.empty(0)) for name in ("chains", "models")))
    notes = tuple(header["warnings"])
    return checked(
        Result(
            unit_ids=ids,
            parameters=header["parameters"],
            warnings=notes,
            _chains=chains,
            **tables,
            **values,
        )
    )


class ConvSeqWidget(BaseWidget):
    """The raster sorted by a sequence, with its events, above its response.

    Parameters
    ----------
    sorting_analyzer
        An analyzer on which "convseq" has been computed.
    sequence
        The sequence to sort by.
    time_range
        (start, stop) in seconds; by default a stretch with several events.
    backend, **backend_kwargs
        As for any SpikeInterface widget. Only matplotlib is supported.
    """

    def __init__(
        self,
        sorting_analyzer: Any,
        sequence: int = 0,
        time_range: tuple[float, float] | None = None,
        backend: str | None = None,
        **backend_kwargs: Any,
    ) -> None:
        self.check_extensions(sorting_analyzer, "convseq")
        data = {
            "result": sorting_analyzer.get_extension("convseq").get_data(),
            "sequence": sequence,
            "spikes": spikes_of(sorting_analyzer, None, include_noise=True),
            "time_range": time_range,
        }
        super().__init__(data, backend=backend, **backend_kwargs)

    def plot_matplotlib(self, data_plot: dict[str, Any], **backend_kwargs: Any) -> None:
        """Draw on one axes if one is given, and otherwise on two."""
        from spikeinterface.widgets.utils_matplotlib import make_mpl_figure

        from convseq import plots

        if backend_kwargs.get("ax") is None and backend_kwargs.get("axes") is None:
            backend_kwargs |= {"num_axes": 2, "ncols": 1}
        self.figure, self.axes, self.ax = make_mpl_figure(**backend_kwargs)
        result, sequence = data_plot["result"], data_plot["sequence"]
        top, *below = np.ravel(self.axes)
        plots.raster(
            result,
            data_plot["spikes"],
            sequence=sequence if len(result.sequences) else None,
            time_range=data_plot["time_range"],
            ax=top,
        )
        if below:
            plots.response(result, time_range=top.get_xlim(), ax=below[0])


register_result_extension(ComputeConvSeq)
compute_convseq = ComputeConvSeq.function_factory()
plot_convseq = ConvSeqWidget
