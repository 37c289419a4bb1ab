"""What the animal did. It is only ever drawn, and never fitted."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np


@dataclass(frozen=True)
class Behaviour:
    """`signals` maps a name to seconds and (samples, 1 or 2) values, position first.

    `labels` maps a name such as "direction = left" to the (n, 2) seconds of those trials.
    `results` names the interval tables that are convseq's own events, and no behaviour.
    """

    signals: Mapping[str, tuple[np.ndarray, np.ndarray]] = field(default_factory=dict)
    labels: Mapping[str, np.ndarray] = field(default_factory=dict)
    results: frozenset[str] = frozenset()

    def slowed(self, factor: float) -> "Behaviour":
        """With every time multiplied by a factor."""
        return Behaviour(
            {name: (times * factor, values) for name, (times, values) in self.signals.items()},
            {name: spans * factor for name, spans in self.labels.items()},
        )
