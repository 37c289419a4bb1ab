"""Units that their source marks as no cell: noise clusters and rejected ROIs."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from convseq.data.spikes import Spikes, take_units
from convseq.errors import ConvSeqError, listing

_LABEL = re.compile(
    r"(cluster|unit|phy|manual)?(quality|group)|.*(label|labels|unittype|prediction|curation)"
)
_ACCEPTED = re.compile(r"iscell|(is)?accepted")
_REJECTED = re.compile(r"(is)?(noise|artifact|artefact|rejected)")
_UNLABELLED = ("", "unsorted", "nan", "none")


def label_columns(metadata: pd.DataFrame) -> list[str]:
    """The columns that judge a unit's quality."""
    patterns = (_LABEL, _ACCEPTED, _REJECTED)
    return [name for name in metadata if any(p.fullmatch(_plain(name)) for p in patterns)]


def _plain(name: object) -> str:
    return re.sub(r"[\W_]", "", str(name).lower())


def is_noise(metadata: pd.DataFrame) -> np.ndarray:
    """Where a unit has a curated `quality`, that overrules the labels that programs gave it."""
    noise, curated = np.zeros((2, len(metadata)), bool), np.zeros(len(metadata), bool)
    for name in label_columns(metadata):
        column, plain = metadata[name], _plain(name)
        words = column.map(
            lambda v: v.decode("utf-8", "replace") if isinstance(v, bytes) else str(v)
        )
        words = words.astype(str).str.strip().str.lower()
        if _LABEL.fullmatch(plain):
            marked = words.isin(["noise", "artifact", "artefact", "rejected"])
        else:
            marked = words.isin(
                ["0", "0.0", "false"] if _ACCEPTED.fullmatch(plain) else ["1", "1.0", "true"]
            )
        by_program = bool(_LABEL.fullmatch(plain)) and plain != "quality"
        noise[int(by_program)] |= marked.to_numpy()
        if plain == "quality" and column.dtype.kind not in "iuf":
            curated = ~words.isin(_UNLABELLED).to_numpy()
    answer: np.ndarray = noise[0] | (noise[1] & ~curated)
    return answer


def without_noise(spikes: Spikes) -> Spikes:
    """Leave those units out, and say so."""
    if not (noise := is_noise(spikes.metadata)).any():
        return spikes
    rois = any(_ACCEPTED.fullmatch(_plain(name)) for name in spikes.metadata)
    what = "ROIs marked as not cells" if rois else "clusters labelled noise"
    remedy = "Give include_noise=True (--include-noise) to keep them."
    if noise.all():
        raise ConvSeqError(f"All {len(noise)} units are {what}. {remedy}")
    note = f"{noise.sum()} {what} were left out ({listing(spikes.unit_ids[noise])}). {remedy}"
    return replace(take_units(spikes, np.flatnonzero(~noise)), warnings=(*spikes.warnings, note))
