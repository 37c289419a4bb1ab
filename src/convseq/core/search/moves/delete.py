"""Delete the chains without which the held-out likelihood is about as good."""

import numpy as np

from convseq.core.model.joint import LEAST_EVENTS, Joint, Strand
from convseq.core.model.measures import worth

_OWN_SHARE = 0.07  # of its gain over the background, which no other chain may be able to earn


def delete(joint: Joint, spared: list[Strand] | None = None) -> bool:
    """One at a time, weakest first, so that of two chains that do the same job one stays."""
    strands, kept = joint.strands, np.arange(len(joint.strands))

    def standing(k: int) -> float:
        spans = strands[k].spans
        if len(spans) < LEAST_EVENTS:
            return len(spans) - LEAST_EVENTS
        whole = worth(joint, spans, kept).sum()
        lost = whole - worth(joint, spans, kept[kept != k]).sum()
        return float(lost / max(whole - worth(joint, spans, []).sum(), 1.0))

    first = {k: standing(k) for k in range(len(strands)) if strands[k] not in (spared or [])}
    for k in sorted(first, key=first.__getitem__):
        if first[k] < _OWN_SHARE and standing(k) < _OWN_SHARE:
            kept = kept[kept != k]
    joint.set_strands([strands[k] for k in kept])
    return len(kept) < len(strands)
