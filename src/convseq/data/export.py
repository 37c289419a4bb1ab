"""A session's tables and figures in a folder."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from convseq.data.session import Session, belongs_elsewhere
from convseq.system import outputs

_REMEDY = "Choose another folder."


def table_names(replay: bool) -> list[str]:
    """The tables that a fit or a scan may have."""
    of_any = ["sequences", "events", "units", "alignment", "null", "shared", "transitions"]
    return of_any + ["bursts", "periods", "period_times"] * replay


def export(
    required: Mapping[str, pd.DataFrame],
    optional: Mapping[str, pd.DataFrame],
    session: Session,
    folder: str | Path,
    overwrite: bool,
) -> list[Path]:
    """Write tables by name. An empty `optional` one is written only over an earlier one."""
    earlier = outputs.recorded_in(outputs.resolved(folder), ".csv")
    tables = {**required, **{k: own for k, own in optional.items() if len(own) or k in earlier}}
    paths = export_paths(folder, [f"{k}.csv" for k in tables], overwrite, [session.path], session)
    outputs.write_tables(dict(zip(paths, tables.values(), strict=True)), session=session)
    return paths


def export_paths(
    folder: str | Path, names: list[str], overwrite: bool, inputs: list[Any], session: Session
) -> list[Path]:
    """Where the files of these names go, if they may."""
    place = outputs.resolved(folder)
    other = belongs_elsewhere(outputs.record_in(place).get("session"), session)
    for path in (paths := [place / name for name in names]):
        if other and path.exists():
            outputs.check_replacing(str(path), other, overwrite, _REMEDY)
        kind = "table" if path.suffix == ".csv" else "figure"
        proof = outputs.table_proof(f"a {kind} that convseq wrote here")
        outputs.check_file(path, proof, overwrite, inputs, _REMEDY)
    return paths
