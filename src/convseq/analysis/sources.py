"""Where a result meets spikes again: they are read as for the fit, and matched to its units."""

from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from convseq.adapters.load import read
from convseq.data.options import RIVAL_OPTIONS
from convseq.data.raster import make_raster
from convseq.data.result import Result, session_of_result
from convseq.data.session import Session, other_sorting, same_span, same_spikes
from convseq.data.spikes import (
    Spikes,
    has_assumed_seconds,
    matched,
    origin_of,
    session_of_spikes,
    with_notes,
)
from convseq.errors import ConvSeqError, warn


def read_again(result: Result, source: Any, bin_size: float | None = None, **given: Any) -> Spikes:
    """Every unit of a source. If it is the result's own, with the options that it was read with.

    What is given overrules those. By default another matrix has columns of the fit's `bin_size`.
    """
    earlier = _options(result) | ({"bin_size": bin_size} if bin_size else {})
    defaults = {"bin_size": bin_size or result.parameters["scan_bin_size"]}
    for rivals in RIVAL_OPTIONS:
        if given.keys() & set(rivals):
            earlier = {name: value for name, value in earlier.items() if name not in rivals}
    if earlier and not isinstance(source, Spikes):
        with suppress(ConvSeqError):
            spikes = read(source, given, defaults | earlier)
            if _is_own(session_of_result(result), session_of_spikes(spikes)):
                return spikes
    return read(source, given, defaults)


def spikes_for(result: Result, source: Any) -> Spikes:
    """The source's trains in the order of a result's units, with a note if they may not be its."""
    spikes = _matched(result, source)
    return with_notes(spikes, doubts(result, spikes))


def spikes_in(result: Result, source: Any) -> Spikes:
    """The same for the spikes in which a result's events were found. A doubt is raised at once."""
    spikes = _matched(result, source)
    warn(doubts(result, spikes))
    return spikes


def analysed_spikes(result: Result, source: Any) -> Spikes:
    """The same, or an error if the source does not cover the time that was analysed."""
    spikes, size, epochs = (
        spikes_in(result, source),
        result.parameters["scan_bin_size"],
        result.epochs,
    )
    covered = make_raster(replace(spikes, times=(np.empty(0),)), size, epochs, whole=True).epochs
    if covered.shape != epochs.shape or not np.allclose(covered, epochs, 0, size / 2):
        raise ConvSeqError(
            "This source does not cover the result's epochs. Give the data that was analysed."
        )
    return spikes


def own_spikes(result: Result, *places: str | Path | None) -> Spikes | None:
    """The result's spikes from the first of these places that still holds them."""
    for place in filter(None, places):
        with suppress(ConvSeqError):
            spikes = _matched(result, place)
            if not doubts(result, spikes):
                return spikes
    return None


def doubts(result: Result, spikes: Spikes) -> list[str]:
    """Why these spikes may not be read, or numbered, as the result's were."""
    fitted, now, notes = session_of_result(result), session_of_spikes(spikes), []
    if cause := other_sorting(fitted, now):
        notes.append(
            f"{cause} Units are matched by id, so the events mean something only if both were "
            "sorted together or their ids were matched."
        )
    earlier, used = _options(result), origin_of(spikes).get("options", {})
    unsure = ["time_unit", "sampling_frequency"] * (
        has_assumed_seconds(spikes) and not same_span(fitted, now)
    )
    notes += [
        f"The fit's spikes were read with {name}={earlier[name]!r}, and these were not. If they "
        f"need it too, give it in load_spikes (--{name.replace('_', '-')})."
        for name in (*unsure, "threshold")
        if name in earlier
        and name not in used
        and (name != "threshold" or "trace" in spikes.reading)
    ]
    return notes


def _options(result: Result) -> dict[str, Any]:
    stored = result.parameters["source"].get("options", {})
    return {name: value for name, value in stored.items() if name != "include_noise"}


def _is_own(fitted: Session, now: Session) -> bool:
    """The same file, or a copy. The same spikes in another unit of time are not a copy."""
    if fitted.path and fitted.path == now.path:
        return True
    if fitted.span is None:  # earlier releases did not keep it
        suffixes = {Path(own.path or "").suffix for own in (fitted, now)}
        return len(suffixes) == 1 and (same_spikes(fitted, now) or _same_name(fitted, now))
    return same_spikes(fitted, now) and same_span(fitted, now)


def _same_name(fitted: Session, now: Session) -> bool:
    """All that format 1 can go by."""
    names = {(own.identifier, Path(own.path or "").name) for own in (fitted, now)}
    return not fitted.counts and len(names) == 1


def _matched(result: Result, source: Any) -> Spikes:
    spikes = read_again(result, source)
    return matched(spikes, result.unit_ids, np.array(result.parameters["source"]["rows"]))
