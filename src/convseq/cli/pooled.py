"""A batch's tables: its summary, and the sessions' own, pooled with a column for the session."""

import os
from itertools import count
from pathlib import Path
from typing import Any

import pandas as pd

from convseq.errors import warn
from convseq.system import outputs

_PROOF = outputs.table_proof("a batch summary")
_COLUMNS = [
    "file", "status", "result", "n_units", "n_sequences", "n_ordered", "n_events", "message",
    "session",
]  # fmt: skip
POOLED = ("sequences", "periods", "sequences_by_label", "period_comparison", "across_sessions")


def beside(summary: Path, name: str) -> Path:
    return summary.with_stem(f"{summary.stem}-{name}")


def check(path: Path, inputs: list[Any]) -> None:
    """Refuse to replace anything but an earlier batch's output."""
    outputs.check_file(path, _PROOF, True, inputs, "Choose another with --summary or --figures.")


def write_summary(rows: list[dict[str, Any]], path: Path) -> Path:
    table = pd.DataFrame(rows, columns=_COLUMNS, dtype=object).sort_values("file")
    return write(table.astype({name: "Int64" for name in _COLUMNS if name.startswith("n_")}), path)


def write(table: pd.DataFrame, path: Path) -> Path:
    """Where the table went: beside `path`, if that has been edited or is held open."""
    if os.path.lexists(path) and (objection := outputs.objection_to(path, _PROOF)):
        others = (path.with_stem(f"{path.stem}-{number}") for number in count(2))
        spare = next(other for other in others if not os.path.lexists(other))
        warn([f"{path} {objection}, so the summary goes on in {spare}."])
        path = spare
    outputs.write_tables({path: table})
    return path


def by_session(rows: list[dict[str, Any]], name: str) -> dict[str, pd.DataFrame]:
    """The tables of this name, of the sessions that have one."""
    ordered = sorted(rows, key=lambda row: row["file"])
    return {row["session"]: row["tables"][name] for row in ordered if name in row["tables"]}


def pooled(tables: dict[str, pd.DataFrame]) -> pd.DataFrame:
    return pd.concat(tables, names=["session"]).reset_index(0)
