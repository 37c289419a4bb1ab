"""The tests that a search puts its chains to."""

import numpy as np

from convseq.core.binned.spikes import BinnedSpikes
from convseq.core.hmm.chain import Chain
from convseq.core.hmm.em import Fit
from convseq.core.runtime.threads import parallel_map
from convseq.core.search.select import Finding, without_others
from convseq.core.stats import member
from convseq.core.stats.cross_fitting import CrossFit, cross_fits
from convseq.core.stats.order import order_p_value
from convseq.core.stats.sequence import log_e_value


def held_out_p_value(
    binned: BinnedSpikes, chain: Chain, test: np.ndarray | None, n_tests: int
) -> float:
    """With Bonferroni's correction. It is NaN if no ranges could be held out as a `test` set."""
    if test is None:
        return np.nan
    return float(np.exp(np.clip(np.log(n_tests) - log_e_value(binned, chain, test), -690, 0)))


def with_order_and_members(
    binned: BinnedSpikes, fit: Fit, sample: np.ndarray, found: dict[int, Finding]
) -> list[Finding]:
    """The findings with the tests of their order and their members, strongest first."""
    chains = {k: finding.chain for k, finding in found.items()}
    halves, groups = (cross_fits(binned, fit, sample, chains, n) for n in (2, member.GROUPS))

    def test(task: tuple[Finding, list[CrossFit], list[CrossFit]]) -> Finding:
        finding, by_halves, by_groups = task
        rest = without_others(binned, list(found.values()), finding)
        order = order_p_value(rest, finding.chain, by_halves)
        q_value = member.member_q_values(rest, finding.chain, by_groups)
        return finding._replace(order_p_value=order, q_value=q_value)

    tested = parallel_map(test, zip(found.values(), halves, groups, strict=True))
    return sorted(tested, key=lambda finding: -finding.nats)
