"""The tests that a search puts its chains to."""

import numpy as np

from convseq.core.kernel.cores import each
from convseq.core.model.chain import Chain
from convseq.core.model.joint import Joint
from convseq.core.model.scene import Scene
from convseq.core.search.findings import Finding, without_others
from convseq.core.stats import member
from convseq.core.stats.order import order_p_value
from convseq.core.stats.sequence import log_evidence
from convseq.core.stats.trials import Trial, trials_of


def held_out_p_value(scene: Scene, chain: Chain, held: np.ndarray | None, tests: int) -> float:
    """Adjusted for so many tests. It is NaN if no ranges could be `held` out."""
    if held is None:
        return np.nan
    evidence = log_evidence(scene, chain, held)
    return float(np.exp(np.clip(np.log(tests) - evidence, -690, 0)))


def tested(
    scene: Scene, joint: Joint, even: np.ndarray, found: dict[int, Finding]
) -> list[Finding]:
    """The findings with the tests of their order and their members, strongest first."""
    chains = {k: own.chain for k, own in found.items()}
    halves, groups = (trials_of(scene, joint, even, chains, n) for n in (2, member.GROUPS))

    def test(task: tuple[Finding, list[Trial], list[Trial]]) -> Finding:
        own, by_halves, by_groups = task
        rest = without_others(scene, list(found.values()), own)
        order = order_p_value(rest, own.chain, by_halves)
        q_value = member.member_q_values(rest, own.chain, by_groups)
        return own._replace(order_p_value=order, q_value=q_value)

    made = each(test, zip(found.values(), halves, groups, strict=True))
    return sorted(made, key=lambda own: -own.nats)
