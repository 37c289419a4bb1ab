"""The one place that decides among the things that a source could mean, and keeps an account.

A reader only offers candidates. One is used, several are a question, and the rest are named.
"""

import re
from collections.abc import Iterable, Mapping
from itertools import chain
from typing import Any

from convseq.adapters.names import plain, stated_unit
from convseq.data.options import PER_SECOND
from convseq.data.summary import counted
from convseq.errors import ConvSeqError, listing


class Reading:
    """One source as it is read. The `given` options overrule the `defaults`.

    A reader sets `origin` to where the units come from, as in "column 'cluster'". Its `facts`
    join ``parameters["source"]``.
    """

    def __init__(self, given: Mapping[str, Any], defaults: Mapping[str, Any] | None = None) -> None:
        self.options = {**(defaults or {}), **given}
        self.consulted: dict[str, Any] = {}
        self.origin, self.assumed_seconds = "", False
        self.notes: list[str] = []
        self.facts: dict[str, Any] = {}
        self._remarks: list[str] = []
        self._unused: list[str] = []

    def option(self, name: str, default: Any = None) -> Any:
        self.consulted[name] = value = self.options.get(name)
        return default if value is None else value

    def choose(
        self, what: str, option: str | None, *tiers: Iterable[str], also: Iterable[str] = (),
        wanted: Any = None, remedy: str = "Give the path of one.",
    ) -> str:  # fmt: skip
        """The candidate to use. An `option` settles a doubt, or else the `remedy` does.

        The first tier that has any decides, and later ones get a warning. Those in `also` are
        not likely enough to be used unasked.
        """
        ranked = [list(tier) for tier in tiers]
        offered = list(dict.fromkeys(chain(*ranked, also)))
        remedy = f"Choose one with {flag(option)}." if option else remedy
        if wanted is None and option:
            wanted = self.option(option)
        if wanted is not None:
            meant = _meant(str(wanted), offered)
            ranked = [[name for name in tier if name in meant] for tier in (*ranked, meant)]
        best = next(filter(None, ranked), [])
        if len(best) != 1:
            problem = f"There are {len(best)} {what}" if best else f"Cannot tell among the {what}"
            if wanted is not None and not best:
                problem = f"There is no {wanted!r} among the {what}"
            names = listing(best or offered, 30) or "none"
            raise ConvSeqError(f"{problem} in this source: {names}. {remedy}")
        if wanted is None and (
            rivals := [n for n in dict.fromkeys(chain(*ranked)) if n != best[0]]
        ):
            self.notes.append(f"{best[0]} was read, and not {listing(rivals)}. {remedy}")
        self.leave(name for name in offered if name != best[0])
        return best[0]

    def ticks(self, name: str = "", own_rate: float | None = None) -> float:
        """Ticks per second: by the options, else by the format's rate, else by the times' name."""
        unit = None if own_rate else self.option("time_unit")
        if (rate := self.option("sampling_frequency", own_rate)) is None and unit is None:
            unit = stated_unit(name)
            self.assumed_seconds = unit is None
        if unit in ("ticks", "unknown"):
            raise ConvSeqError(
                f"{name!r} is not in seconds. Give {flag('sampling_frequency')}, its ticks per "
                f"second, or {flag('time_unit')}."
            )
        if rate:
            self.facts["sample_rate"] = float(rate)
        scale = (
            f"counted at {rate:.10g} Hz" if rate else f"in {unit}" if unit else "taken as seconds"
        )
        self.say(f"times from {name!r}, {scale}" if name else f"times {scale}")
        return float(rate or PER_SECOND[unit or "s"])

    def say(self, remark: str) -> None:
        self._remarks.append(remark)

    def leave(self, names: Iterable[str], why: str = "") -> None:
        """Name what was not used. With a reason, that is a warning too."""
        self._unused += (names := list(names))
        if names and why:
            self.notes.append(f"{listing(names)}: not used, {why}")

    def use(self, names: Iterable[str]) -> None:
        """What was passed over for one part has found another."""
        used = set(names)
        self._unused = [name for name in self._unused if name not in used]

    def sentence(self, n_units: int) -> str:
        unused = [f"not used: {listing(dict.fromkeys(self._unused))}"] * bool(self._unused)
        units = f"{counted(n_units, 'unit')} from {self.origin}"
        return "; ".join(dict.fromkeys([units, *self._remarks, *unused]))


def flag(option: str) -> str:
    return f"{option} (--{option.replace('_', '-')})"


def _meant(wanted: str, names: list[str]) -> list[str]:
    """The names that are the wanted one, or else whose path starts or ends with it."""

    def parts(name: str) -> list[str]:
        return [plain(part) for part in re.split("[./]", name.strip("/"))]

    own = parts(wanted)
    return (
        [name for name in names if name == wanted.strip("/")]
        or [name for name in names if parts(name) == own]
        or [name for name in names if own in (parts(name)[: len(own)], parts(name)[-len(own) :])]
    )
