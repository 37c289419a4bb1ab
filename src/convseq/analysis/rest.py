"""Scan for replay in the time that a fit's own events leave."""

from dataclasses import replace
from typing import Any

import numpy as np

from convseq.analysis.apply import applied_to
from convseq.analysis.replay import REPLAY_SECONDS, ordered
from convseq.core.runtime.runner import Runner
from convseq.data import intervals
from convseq.data.result import Result
from convseq.data.spikes import Spikes
from convseq.errors import ConvSeqError, warn

# An animal still moves just outside a run, and theta sequences then look like replay.
_MARGIN, _LONGEST_MARGIN = 0.25, 1.0  # of the sequence's duration, and in seconds


def scan_rest(fit: Result, spikes: Spikes, device: str, progress: Any) -> Result:
    """Seek the fit's slow sequences in the whole source, outside their own events.

    The events of a fast sequence may be the very bursts that hold replay. So it is sought, and its
    events are left out, only in a fit that has no slow one.
    """
    sequences, replayable = fit.sequences, ordered(fit)
    slow = replayable & (sequences["duration"] > REPLAY_SECONDS.max())
    sought = slow if slow.any() else replayable
    fast = replayable & ~sought
    events = fit.events[sought.to_numpy()[fit.events["sequence"]]]
    margins = np.minimum(_MARGIN * sequences["duration"], _LONGEST_MARGIN).to_numpy()
    taken = events[["start_time", "stop_time"]] + np.outer(margins[events["sequence"]], [-1, 1])
    if not len(rest := intervals.subtract(spikes.epochs, intervals.union(taken.to_numpy()))):
        raise ConvSeqError("The fit's events leave no time to scan. Use apply on other data.")
    only = replace(fit, sequences=sequences.assign(significant=sequences["significant"] & ~fast))
    with Runner(device, progress, None) as runner:
        scan = applied_to(only, spikes, rest, "replay", runner, chosen=False)
    notes = list(scan.warnings)
    if others := np.flatnonzero(fast).tolist():
        notes.append(f"Sequences {others} are as brief as replay, and were not sought.")
    if sought.any():
        warn([note for note in notes if note not in fit.warnings])
    sequences = scan.sequences.assign(significant=sequences["significant"])
    return replace(scan, sequences=sequences, warnings=tuple(notes))
