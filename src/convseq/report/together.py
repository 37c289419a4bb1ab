"""A fit and the scan for its replay, as one page shows them."""

from dataclasses import replace

import numpy as np
import pandas as pd

from convseq.analysis.replay import any_sought
from convseq.data.result import Result, session_of_result
from convseq.data.session import same_spikes


def is_replay_of(fit: Result, scan: Result) -> bool:
    return (
        "replay" in scan.parameters
        and "replay" not in fit.parameters
        and fit.units.equals(scan.units)
        and same_spikes(session_of_result(fit), session_of_result(scan))
    )


def together(fit: Result, scan: Result) -> Result:
    """The fit with the scan's bursts and counts. Its events gain the scan's, marked `replay`."""
    parts = [fit.events.assign(replay=False), scan.events.assign(replay=True)]
    events = pd.concat(parts, ignore_index=True).sort_values("peak_time")
    later = scan.alignment.assign(event=scan.alignment["event"] + len(parts[0]))
    alignment = pd.concat([fit.alignment, later], ignore_index=True)
    alignment["event"] = np.argsort(events.index)[alignment["event"]]
    return replace(
        fit,
        sequences=fit.sequences.assign(replay_p_value=scan.sequences["replay_p_value"]),
        events=events.reset_index(drop=True),
        alignment=alignment,
        bursts=scan.bursts,
        period_times=scan.period_times,
        parameters=fit.parameters | {"replay": scan.parameters["replay"]},
        warnings=fit.warnings + scan.warnings * any_sought(scan),
    )
