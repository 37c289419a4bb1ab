"""Delete the chains without which the held-out likelihood is as good."""

import numpy as np

from convseq.core.model.joint import LEAST_EVENTS, Joint, Strand
from convseq.core.model.measures import loss


def delete(joint: Joint, spared: list[Strand] | None = None) -> bool:
    """One at a time, weakest first, so that of two chains that do the same job one stays."""
    strands, kept = joint.strands, np.arange(len(joint.strands))

    def standing(k: int) -> float:
        enough = len(strands[k].spans) >= LEAST_EVENTS
        return float(loss(joint, k, kept).sum()) if enough else -np.inf

    first = {k: standing(k) for k in range(len(strands)) if strands[k] not in (spared or [])}
    for k in sorted(first, key=first.__getitem__):
        if first[k] <= 0 and standing(k) <= 0:
            kept = kept[kept != k]
    joint.set_strands([strands[k] for k in kept])
    return len(kept) < len(strands)
