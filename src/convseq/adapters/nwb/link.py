"""Whether a file is of the session that some spikes came from, and where their units are in it."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from convseq.adapters.nwb.objects import NwbObject
from convseq.data.ids import as_ids, match_ids
from convseq.data.session import moment
from convseq.errors import ConvSeqError, listing, warn

_REMEDY = "Check that it is the right file, or write to a new one (-o)."
_OURS = re.compile(r"/([^/]+)/\1_parameters$")  # every result's module has this table
_MOST_UNLIKE = 0.2  # of the units, whose counts curation or a cut in time may have changed


def link(
    unit_ids: np.ndarray,
    source: Mapping[str, Any],
    found: list[NwbObject],
    session: Mapping[str, Any],
) -> tuple[NwbObject | None, np.ndarray | None]:
    """The file's table of these units and their rows in it, or Nones if it has no such table."""
    tables = [o for o in found if o.is_units or o.kind in ("Units", "PlaneSegmentation")]
    other = source.get("identifier", session.get("identifier")) != session.get("identifier")
    starts = {moment(own.get("session_start_time")) for own in (source, session)} - {None}
    subjects = {own.get("subject", {}).get("subject_id") for own in (source, session)} - {None}
    elsewhere = len(starts) > 1 or len(subjects) > 1
    other |= elsewhere
    refusal = (
        f"The result is from the session {source.get('identifier')!r}, but this file is another "
        f"session, {session.get('identifier')!r}. {_REMEDY}"
    )
    clock = moment(source.get("timestamps_reference_time"))
    same_clock = clock is not None and clock == moment(session.get("timestamps_reference_time"))
    same_clock &= not elsewhere
    if not tables or "tables" in source:  # a region cannot span tables
        ours = [own.path.rpartition("/")[0] for own in found if _OURS.search(own.path)]
        spare = tuple(f"{path}/" for path in ("/general/subject", *ours))
        holds_data = any(not f"{own.path}/".startswith(spare) for own in found)
        if other and holds_data and (tables or not same_clock):
            raise ConvSeqError(refusal)
        return None, None
    table, rows = _rows(unit_ids, source, tables)
    counted = table is not None and table.is_units and "spike_counts" in source
    if table is None or not counted:
        if other and not (same_clock and table is not None and not table.is_units):
            raise ConvSeqError(refusal)
        return table, rows
    here = np.diff(table.read("spike_times_index").astype(np.int64), prepend=0)[rows]
    # A copy under a new identifier has the same spikes. Data cut to some epochs has fewer.
    unlike = here != source["spike_counts"] if other else here < source["spike_counts"]
    if unlike.mean() > _MOST_UNLIKE:
        cause = f"The units in {table.path} have the result's ids, but another session's spikes."
        raise ConvSeqError(refusal if other else f"{cause} {_REMEDY}")
    return table, rows


def _rows(
    unit_ids: np.ndarray, source: Mapping[str, Any], tables: list[NwbObject]
) -> tuple[NwbObject | None, np.ndarray | None]:
    # Views of objects in memory leave out the untyped groups at the start of a path.
    named = source.get("table")
    own = [t for t in tables if named and (t.path.endswith(named) or named.endswith(t.path))]
    best, rows = 0.0, np.array(source["rows"])
    for table in sorted(own or tables, key=lambda t: (t.path != named, t.path != "/units")):
        for column in (c for c in ("id", "unit_name") if c in table.names):
            ids = as_ids(table.read(column))
            if rows.min() >= 0 and rows.max() < len(ids) and np.array_equal(ids[rows], unit_ids):
                return table, rows
            if ((matched := match_ids(unit_ids, ids)) >= 0).all():
                return table, matched
            best = max(best, float((matched >= 0).mean()))
    if best and (rows < 0).any():
        warn(["Some of the result's units are not in this file, so none is linked to its table."])
        return None, None
    raise ConvSeqError(
        f"The result's units ({listing(unit_ids, 4)}) are not all in "
        f"{listing(t.path for t in tables)} of this file. {_REMEDY}"
    )
