"""The counts that a scan for replay keeps in ``parameters["replay"]``."""

from typing import Any

import pandas as pd

DIRECTIONS = {"either": 0, "forward": 1, "reverse": -1}  # and the sign of their speeds
_COUNTS = {"n_bursts": int, "n_passed": int, "chance": float, "margin": float, "p_value": float}
_FORMS: dict[str, dict[str, Any]] = {
    "sequences": {"sequence": int, **_COUNTS},
    "periods": {"period": (str, type(None)), "direction": str, **_COUNTS},
    "by_sequence": {"period": (str, type(None)), "sequence": int, "direction": str, **_COUNTS},
}
LISTS = tuple(_FORMS)
_OVERALL = {"period": None, "sequence": -1, "direction": "either"}
# For each direction, the column of `Result.periods` that holds each count.
_COLUMNS = {
    way: {name: name if not sign or name == "n_bursts" else f"{way}_{name}" for name in _COUNTS}
    for way, sign in DIRECTIONS.items()
}
WHOLE = "all scanned time"


def by_kind(rows: list[dict[str, Any]]) -> dict[str, list[dict[str, Any]]]:
    """The lists that the parameters hold, from a row for each period, sequence and direction."""
    lists: dict[str, list[dict[str, Any]]] = {kind: [] for kind in _FORMS}
    for row in rows:
        overall = row["period"] is None and row["direction"] == "either"
        kind = "periods" if row["sequence"] < 0 else "sequences" if overall else "by_sequence"
        lists[kind].append({name: row[name] for name in _FORMS[kind]})
    return lists


def has_all_counts(parameters: dict[str, Any]) -> bool:
    """Whether a scan counted each sequence in each period, which format 3 did not."""
    return "by_sequence" in parameters.get("replay", {})


def periods_from(parameters: dict[str, Any]) -> pd.DataFrame:
    """The table that `Result.periods` gives."""
    stored, rows = parameters.get("replay", {}), dict[tuple[Any, int], dict[str, Any]]()
    for counts in (_OVERALL | own for kind in _FORMS for own in stored.get(kind, [])):
        row = rows.setdefault((counts["period"], counts["sequence"]), {})
        row |= {column: counts[name] for name, column in _COLUMNS[counts["direction"]].items()}
    order = list(dict.fromkeys(period for period, _ in rows))
    keys = sorted(rows, key=lambda key: (order.index(key[0]), key[1]))
    columns = dict.fromkeys(column for own in _COLUMNS.values() for column in own.values())
    table = pd.DataFrame([rows[key] for key in keys], columns=list(columns), dtype=float)
    table.insert(
        0, "period", pd.Series([WHOLE if own is None else own for own, _ in keys], None, "str")
    )
    table.insert(1, "sequence", [sequence for _, sequence in keys])
    table.insert(5, "excess", table["n_passed"] - table["chance"])
    return table.astype(dict.fromkeys(("sequence", "n_bursts", "n_passed"), "int64"))


def lists_from(periods: pd.DataFrame) -> dict[str, list[dict[str, Any]]]:
    """The inverse of `periods_from`."""
    is_whole = (periods["sequence"] < 0).cumsum() == 1
    return by_kind(
        [
            {"period": None if whole else row["period"], "sequence": row["sequence"]}
            | {"direction": way}
            | {name: _COUNTS[name](row[column]) for name, column in columns.items()}
            for row, whole in zip(periods.to_dict("records"), is_whole, strict=True)
            for way, columns in _COLUMNS.items()
        ]
    )


def counts_of(parameters: dict[str, Any], kind: str) -> pd.DataFrame:
    """The rows of "sequences" or of "periods", with their `excess`; none if it was no such scan."""
    rows = parameters.get("replay", {}).get(kind, [])
    if kind == "periods":
        rows = [row | {"period": WHOLE} if row["period"] is None else row for row in rows]
    table = pd.DataFrame(rows, columns=list(_FORMS[kind]))
    return table.assign(excess=table["n_passed"] - table["chance"])


def shown_periods(parameters: dict[str, Any]) -> pd.DataFrame:
    """The rows of the named periods, or of all scanned time if there are none."""
    table = counts_of(parameters, "periods")
    named = table[len(DIRECTIONS) :]
    return named if len(named) else table[table["n_bursts"] > 0]


def is_sound(parameters: dict[str, Any]) -> bool:
    """Whether stored counts, if there are any, have the form in which they were written."""
    if (stored := parameters.get("replay")) is None:
        return "replay" not in parameters
    ways = [row["direction"] for row in stored["periods"]]
    counts = [stored.get(name, 0) for name in ("shuffles", "n_sustained", "n_stem")]
    return (
        all(isinstance(count, int) for count in counts)
        and isinstance(stored.get("stem_chance", 0.0), float)
        and "sequences" in stored
        and ways == [*DIRECTIONS] * max(len(ways) // len(DIRECTIONS), 1)
        and all(
            isinstance(rows := stored.get(kind, []), list)
            and all(isinstance(row[name], form[name]) for row in rows for name in form)
            for kind, form in _FORMS.items()
        )
    )
