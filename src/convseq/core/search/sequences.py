"""From findings to the sequences that are reported: their members, timing and rank."""

from typing import NamedTuple

import numpy as np

from convseq.core.binned.spikes import BinnedSpikes
from convseq.core.hmm.chain import MIN_MEMBERS, Template
from convseq.core.search.select import Finding
from convseq.core.stats.corrections import holm
from convseq.core.stats.cross_fitting import MOST_EVENTS
from convseq.core.stats.latency import Fields, fields_of, template_of

_CERTAIN = 1e-10  # smaller p-values say no more
_TAKES_PART = 0.25  # of the mean information; it marks the members where none can be tested


class Sequence(NamedTuple):
    """A fitted sequence with its adjusted p-values, which are NaN if it could not be tested.

    It is `cut_short` if a given window holds only part of it. `like_a_state` is as in a Finding.
    """

    template: Template
    fields: Fields
    member: np.ndarray
    q_value: np.ndarray
    p_value: float
    order_p_value: float
    bits: float
    cut_short: bool
    like_a_state: bool


def with_adjusted_order(found: list[Finding], n_windows: int) -> list[Finding]:
    """With Holm's correction of the tests of order, and Bonferroni's for the choice of window."""
    adjusted = holm(n_windows * np.array([finding.order_p_value for finding in found]))
    # Where events are faint, each half of the units finds again what chose them. A p-value of
    # alpha cubed is then no commoner than one of alpha should be.
    return [
        finding._replace(order_p_value=p ** (1 / 3) if finding.like_a_state else p)
        for finding, p in zip(found, adjusted.tolist(), strict=True)
    ]


def sequence_of(alpha: float, task: tuple[BinnedSpikes, Finding]) -> Sequence:
    """Settle a finding's members, and time its units."""
    binned, finding = task
    chain, p_value, order = finding.chain, finding.p_value, finding.order_p_value
    q_value = np.ones(binned.recording.n_units) if finding.q_value is None else finding.q_value
    member = q_value <= alpha
    if np.isnan(p_value):
        q_value, order = q_value * np.nan, np.nan
    elif member.sum() < MIN_MEMBERS:
        p_value = 1.0
    if member.sum() < MIN_MEMBERS:
        nats = chain.information(binned).sum(1)
        member = np.isin(np.arange(len(member)), chain.units[nats > _TAKES_PART * nats.mean()])
    fields = fields_of(binned, chain, finding.events.spread(MOST_EVENTS), member)
    template = template_of(binned, chain, finding.events, fields, member)
    bits = finding.nats / np.log(2) or np.nan
    return Sequence(
        template,
        fields,
        member,
        q_value,
        p_value,
        order,
        bits,
        finding.cut_short,
        finding.like_a_state,
    )


def rank(alpha: float, sequence: Sequence) -> tuple[bool, bool, float, float]:
    """Sorts by the weaker of the two tests, and among those that are certain by the bits."""
    ordered = sequence.order_p_value <= alpha
    weaker = max(
        np.nan_to_num(sequence.p_value), sequence.order_p_value if ordered else 0, _CERTAIN
    )
    return not sequence.p_value <= alpha, not ordered, weaker, -np.nan_to_num(sequence.bits)


def worth_reporting(sequences: list[Sequence], alpha: float, automatic: bool) -> list[Sequence]:
    """One with no order is an assembly, which needs a given window and members of its own.

    One that is like a state, such as an up state, is never an assembly. Nor is a piece of that
    state, which has the same units and no better evidence.
    """
    kept: list[Sequence] = []
    for sequence in sequences:
        new = sequence.member & ~np.any([other.member for other in kept], axis=0)
        for other in sequences:
            if other.like_a_state and other.p_value <= sequence.p_value:
                new[other.template.chain.units] = False
        assembly = not (automatic or sequence.like_a_state) and new.sum() >= MIN_MEMBERS
        if not sequence.p_value > alpha and (assembly or not sequence.order_p_value > alpha):
            kept.append(sequence)
    return kept
