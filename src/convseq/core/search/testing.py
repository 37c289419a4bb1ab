"""The tests that a search puts its chains to."""

import numpy as np

from convseq.core.binned.spikes import BinnedSpikes
from convseq.core.hmm.chain import Chain
from convseq.core.hmm.em import Model
from convseq.core.runtime.threads import each
from convseq.core.search.select import Finding, without_others
from convseq.core.stats import member
from convseq.core.stats.cross_fitting import CrossFit, cross_fits
from convseq.core.stats.order import order_p_value
from convseq.core.stats.sequence import log_evidence


def held_out_p_value(
    binned: BinnedSpikes, chain: Chain, held: np.ndarray | None, tests: int
) -> float:
    """Adjusted for so many tests. It is NaN if no ranges could be `held` out."""
    if held is None:
        return np.nan
    evidence = log_evidence(binned, chain, held)
    return float(np.exp(np.clip(np.log(tests) - evidence, -690, 0)))


def tested(
    binned: BinnedSpikes, model: Model, even: np.ndarray, found: dict[int, Finding]
) -> list[Finding]:
    """The findings with the tests of their order and their members, strongest first."""
    chains = {k: own.chain for k, own in found.items()}
    halves, groups = (cross_fits(binned, model, even, chains, n) for n in (2, member.GROUPS))

    def test(task: tuple[Finding, list[CrossFit], list[CrossFit]]) -> Finding:
        own, by_halves, by_groups = task
        rest = without_others(binned, list(found.values()), own)
        order = order_p_value(rest, own.chain, by_halves)
        q_value = member.member_q_values(rest, own.chain, by_groups)
        return own._replace(order_p_value=order, q_value=q_value)

    made = each(test, zip(found.values(), halves, groups, strict=True))
    return sorted(made, key=lambda own: -own.nats)
