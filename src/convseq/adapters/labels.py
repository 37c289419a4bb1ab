"""Units that their source marks as no cell: noise clusters and rejected ROIs."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from convseq.adapters.names import plain
from convseq.data.query import as_words
from convseq.data.spikes import Spikes, take_units, with_notes
from convseq.data.summary import counted
from convseq.errors import ConvSeqError, listing

_LABEL = re.compile(
    r"(cluster|unit|phy|manual)?(group|status)|.*(quality|labels?|unittype|prediction|curation)"
)
_ACCEPTED = re.compile(r"iscell|(is)?accepted|(is)?valid(roi|cell)?")
_REJECTED = re.compile(r"(is)?(noise|artifact|artefact|rejected|excluded?)")
_NOISE = (
    r"(?<![a-z])(?<!no.)(?<!no[nt].)(?<!low.)(?:noise|art[ie]facts?|reject(?:ed)?)(?![a-z]|.free)"
)
_UNLABELLED = ("", "unsorted", "nan", "none")


def unit_table(arrays: Mapping[str, Any], n_units: int) -> pd.DataFrame:
    """Those arrays that hold one plain value for each unit."""
    columns = {}
    for name, values in arrays.items():
        if plain(name) == "iscell" and np.shape(values) == (n_units, 2):  # as suite2p keeps it
            columns["iscell"], columns["iscell_probability"] = values[:, 0] > 0, values[:, 1]
        elif np.size(values) == n_units and n_units in np.shape(values):
            columns[name] = np.ravel(values)
    return pd.DataFrame(columns, index=range(n_units))


def label_columns(columns: Iterable[str]) -> list[str]:
    """The columns that judge a unit's quality."""
    patterns = (_LABEL, _ACCEPTED, _REJECTED)
    return [name for name in columns if any(p.fullmatch(plain(name)) for p in patterns)]


def _as_words(column: pd.Series) -> pd.Series:
    return column.astype(object).map(lambda value: str(as_words(value)).lower()).astype(str)


def is_noise(metadata: pd.DataFrame) -> np.ndarray:
    """A person's label overrules those that programs gave a unit. Nothing else overrules."""
    labels = {plain(name): _as_words(metadata[name]) for name in label_columns(metadata)}
    # Kilosort copies its own labels into the columns that curation later changes.
    by_hand = [
        own
        for name in ("group", "quality")
        if (own := labels.get(name)) is not None and own.str.contains("^[a-z]|^$").all()
        and (name == "quality" or own.isin(["good", "mua", "noise"]).any())
    ]  # fmt: skip
    curated, rejected, judged = np.zeros((3, len(metadata)), bool)
    if by_hand:
        curated = ~by_hand[0].isin(_UNLABELLED).to_numpy()
        if (sorters := labels.get("kslabel")) is not None:
            curated &= (by_hand[0] != sorters)[curated | ~sorters.isin(_UNLABELLED)].any()
    for name, words in labels.items():
        if not _LABEL.fullmatch(name):
            marks = ["0", "0.0", "false"] if _ACCEPTED.fullmatch(name) else ["1", "1.0", "true"]
            rejected |= words.isin(marks).to_numpy()
        elif name == "quality" or any(words is own for own in by_hand):
            rejected |= words.str.contains(_NOISE).to_numpy(bool)
        else:
            judged |= words.str.contains(_NOISE).to_numpy(bool)
    answer: np.ndarray = rejected | (judged & ~curated)
    return answer


def without_noise(spikes: Spikes) -> Spikes:
    """Leave those units out, and say so."""
    if not (noise := is_noise(spikes.metadata)).any():
        return spikes
    rois = any(_ACCEPTED.fullmatch(plain(name)) for name in spikes.metadata)
    what = "ROIs marked as not cells" if rois else "clusters labelled noise"
    remedy = "Give include_noise=True (--include-noise) to keep them."
    if noise.all():
        raise ConvSeqError(f"All {len(noise)} units are {what}. {remedy}")
    note = f"{noise.sum()} {what} were left out ({listing(spikes.unit_ids[noise])}). {remedy}"
    left = counted(int(noise.sum()), "rejected ROI" if rois else "noise unit")
    kept = take_units(spikes, np.flatnonzero(~noise), f"{left} left out")
    return with_notes(kept, [note])
