"""The counts that a scan for replay keeps in ``parameters["replay"]``."""

from typing import Any

import pandas as pd

DIRECTIONS = {"either": 0, "forward": 1, "reverse": -1}  # and the sign of their speeds
_COUNTS = {"n_bursts": int, "n_passed": int, "chance": float, "margin": float, "p_value": float}
_FORMS: dict[str, dict[str, Any]] = {
    "sequences": {"sequence": int, **_COUNTS},
    "periods": {"period": (str, type(None)), "direction": str, **_COUNTS},
}
WHOLE = "all scanned time"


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
        and ways == [*DIRECTIONS] * max(len(ways) // len(DIRECTIONS), 1)
        and all(
            isinstance(stored[kind], list)
            and all(isinstance(row[name], form[name]) for row in stored[kind] for name in form)
            for kind, form in _FORMS.items()
        )
    )
