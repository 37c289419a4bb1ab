"""Which session and which sorting some spikes are of, as far as their source tells."""

import hashlib
import os
import re
from collections.abc import Mapping
from datetime import UTC, datetime
from pathlib import PurePath
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

_SAME_SPAN = 0.1  # of its length, by which the ends of one stretch of time may differ
_ENOUGH_UNITS = 10
_SAME_RATES = 0.3  # the rank correlation that the same cells keep even between running and sleep


class Session(NamedTuple):
    """`counts` holds each unit's spikes by id, and `span` the first and the last second."""

    counts: dict[str, int]
    identifier: str | None
    start: str | None
    path: str | None
    table: str | None = None
    span: list[float] | None = None
    threshold: float | None = None
    unbroken: bool = True

    @property
    def name(self) -> str:
        """For a message."""
        day = f" of {self.start[:10]}" if self.start else ""
        parts = [f"{self.identifier!r}{day}" if self.identifier else None, self.path]
        return " in ".join(filter(None, parts)) or f"{len(self.counts)} units given in memory"

    def for_sharing(self) -> "Session":
        """Enough to tell named sessions apart, without showing where their files are kept."""
        path = self.path
        if path is not None:
            folder = hashlib.sha256(os.fsencode(PurePath(path).parent)).hexdigest()[:8]
            path = f"{PurePath(path).name} (folder {folder})"
        return self._replace(path=path, span=None)


def session_from(source: Mapping[str, Any], unit_ids: np.ndarray) -> Session:
    """From the facts that a result keeps in ``parameters["source"]``."""
    counts = zip(map(str, unit_ids.tolist()), source.get("spike_counts", ()), strict=False)
    # pynwb's objects do not show the file's top groups in their paths.
    tables = source.get("tables") or [source.get("table", "")]
    tables = [re.sub("^/(processing|analysis|acquisition|scratch)/", "/", t) for t in tables]
    return Session(
        {name: count for name, count in counts if count},
        source.get("identifier"),
        source.get("session_start_time"),
        source.get("path"),
        ", ".join(sorted(tables)) or None,
        source.get("span"),
        source.get("options", {}).get("threshold"),
        source.get("n_epochs", 1) == 1,
    )


def moment(iso: str | None) -> datetime | None:
    try:
        parsed = datetime.fromisoformat(iso or "")
    except ValueError:
        return None
    return parsed if parsed.tzinfo else parsed.replace(tzinfo=UTC)


def same_spikes(first: Session, second: Session) -> bool:
    """Whether most of the units that both have are as they were."""
    common = first.counts.keys() & second.counts.keys()
    return sum(first.counts[name] == second.counts[name] for name in common) > len(common) / 2


def same_span(first: Session, second: Session) -> bool:
    if first.span is None or second.span is None:
        return False
    return np.allclose(first.span, second.span, 0, _SAME_SPAN * np.ptp(first.span))


def is_other_session(first: Session, second: Session) -> bool:
    """By identifier, else by path, else by the spikes. With no evidence, they are one."""
    alike, named = same_spikes(first, second), first.path and second.path
    comparable = first.counts and second.counts and first.threshold == second.threshold
    if named and first.path == second.path and alike:
        return False
    if first.identifier and second.identifier:
        if first.start and second.start and moment(first.start) != moment(second.start):
            return True
        if first.identifier != second.identifier:
            return not alike
        # Some labs give all their files one identifier.
        elsewhere = named and first.path != second.path and first.table == second.table
        return bool(elsewhere and comparable and not alike)
    if named:
        return first.path != second.path and not alike
    if alike or not comparable or first.span is None or second.span is None:
        return False
    overlap = first.span[0] < second.span[1] and second.span[0] < first.span[1]
    # A part of a session, such as its laps, has gaps, or fewer spikes of every unit.
    signs = {
        np.sign(count - second.counts.get(name, count)) for name, count in first.counts.items()
    }
    whole = first.unbroken and second.unbroken and signs >= {-1, 1}
    return (whole and same_span(first, second)) or (overlap and _unrelated(first, second))


def belongs_elsewhere(recorded: Any, session: Session) -> str | None:
    """The objection to replacing an output that recorded this of its session, if it did."""
    try:
        if recorded is None or not is_other_session(other := Session(*recorded), session):
            return None
        return f"is of another session, {other.name}"
    except (TypeError, ValueError, AttributeError, IndexError):
        return "has a damaged record of its session"


def other_sorting(fitted: Session, now: Session) -> str | None:
    """Why these spikes may have been sorted apart from those of a fit."""
    if same_spikes(fitted, now):
        return None
    named = (fitted.identifier and now.identifier) or (fitted.path and now.path)
    if named and is_other_session(fitted, now):
        return f"The fit is from the session {fitted.name}, and these are other spikes."
    if named and fitted.table and now.table and fitted.table != now.table:
        return f"The fit is from {fitted.table}, and these spikes are from {now.table}."
    if named and not fitted.identifier and fitted.counts and fitted.threshold == now.threshold:
        return f"The spikes in {fitted.path} have changed since the fit."
    if not named and _unrelated(fitted, now):
        return "The units' rates here are unrelated to those in the fit, as in another sorting."
    return None


def _unrelated(first: Session, second: Session) -> bool:
    ranks = pd.DataFrame([first.counts, second.counts]).T.dropna().rank()
    return len(ranks) >= _ENOUGH_UNITS and bool(ranks.corr().to_numpy()[0, 1] < _SAME_RATES)
