"""Delete the chains without which the cross-validated likelihood is as good."""

from collections.abc import Iterable

import numpy as np

from convseq.core.hmm.em import Fit
from convseq.core.hmm.events import LEAST_EVENTS
from convseq.core.search.objective import Move, loss_without


def deletions(fit: Fit, candidates: Iterable[int] | None = None) -> list[Move]:
    """Weakest first. Each gain allows for those before, so that of two equal chains one stays."""
    n_chains = len(fit.model.chains)
    kept, moves = list(range(n_chains)), []

    def gain(k: int) -> float:
        enough = len(fit.path.spans[k]) >= LEAST_EVENTS
        return -float(loss_without(fit, k, kept).sum()) if enough else np.inf

    alone = {k: gain(k) for k in (kept if candidates is None else candidates)}
    for k in sorted(alone, key=lambda k: -alone[k]):
        moves.append(
            Move((k,), [], gain(k) if alone[k] >= 0 and len(kept) < n_chains else alone[k])
        )
        if moves[-1].gain >= 0:
            kept.remove(k)
    return moves
