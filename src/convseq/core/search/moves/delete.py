"""Delete the chains without which the held-out likelihood is as good."""

import numpy as np

from convseq.core.hmm.em import LEAST_EVENTS, ChainStatistics, Model
from convseq.core.search.objective import loss


def delete(model: Model, spared: list[ChainStatistics] | None = None) -> bool:
    """One at a time, weakest first, so that of two chains that do the same job one stays."""
    strands, kept = model.strands, np.arange(len(model.strands))

    def standing(k: int) -> float:
        enough = len(strands[k].spans) >= LEAST_EVENTS
        return float(loss(model, k, kept).sum()) if enough else -np.inf

    first = {k: standing(k) for k in range(len(strands)) if strands[k] not in (spared or [])}
    for k in sorted(first, key=first.__getitem__):
        if first[k] <= 0 and standing(k) <= 0:
            kept = kept[kept != k]
    model.set_strands([strands[k] for k in kept])
    return len(kept) < len(strands)
