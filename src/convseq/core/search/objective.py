"""What the joint model's held-out likelihood says about one chain, or about a few.

Nats here are tempered as the model's own are.
"""

import numpy as np

from convseq.core.hmm import emissions as rates
from convseq.core.hmm.em import Model
from convseq.core.hmm.inference import evidence_in

BROAD = 6.0  # states; rates that are smoothed this much no longer tell where an event has got to
LEAST_PROGRESS = 3.0  # nats per event that a chain owes to its order, if that is plain to see
_LASTING = 0.9  # the share of a chain's average rates that is left out of its shape
_LAG = 2  # states; about the width of a field
_SLACK = 3  # steps around an event that are read with it


def gains(model: Model, totals: np.ndarray, ratios: np.ndarray | None = None) -> np.ndarray:
    """The nats that each state earns over the mean rates, by default with its held-out rates."""
    ratios = model.held_out(totals) if ratios is None else ratios
    earned = (rates.table_of(ratios, model.units) * totals).sum((0, 2))
    answer: np.ndarray = model.temper * earned
    return answer


def gains_and_lasting(model: Model, totals: np.ndarray, span: float = BROAD) -> np.ndarray:
    """(2, states): those gains, and the gains with no order within about `span` states."""
    ratios = model.held_out(totals)
    orderless = rates.orderless(ratios, span, model.units)
    return np.array([gains(model, totals, ratios), gains(model, totals, orderless)])


def progress(model: Model, totals: np.ndarray, span: float = BROAD) -> float:
    """The nats that a chain owes to which units fire when, within about `span` states.

    A burst of all its units at once owes none.
    """
    return float(np.subtract(*gains_and_lasting(model, totals, span)).sum())


def overall_progress(model: Model, totals: np.ndarray) -> float:
    """The nats that a chain owes to any order, even that of its first half before its second."""
    return progress(model, totals, 2 * totals.shape[1])


def shape(model: Model, k: int) -> np.ndarray:
    """Chain k's (states, units) pattern, of norm 1, in which all cells are equally noisy."""
    mean, weight = model.units
    pattern = np.sqrt(model.ratios[:, slice(*model.offsets[k : k + 2])].mean(0) * mean)
    pattern = (pattern - np.sqrt(model.counts.mean)) * np.sqrt(weight)
    pattern = pattern - _LASTING * pattern.mean(0)
    answer: np.ndarray = pattern / (np.linalg.norm(pattern) + 1e-9)
    return answer


def same_direction(model: Model, j: int, k: int) -> float:
    """The cosine between two chains' matrices of which unit fires before which: -1 if reversed.

    With x[s] the shape in state s, that matrix is the sum of x[s] x[s + lag]' less its transpose.
    """

    def product(first: np.ndarray, second: np.ndarray) -> float:
        cosines, early, late = first @ second.T, slice(-_LAG), slice(_LAG, None)
        alike = cosines[early, early] * cosines[late, late]
        return float((alike - cosines[early, late] * cosines[late, early]).sum())

    a, b = shape(model, j), shape(model, k)
    return float(product(a, b) / np.sqrt(max(product(a, a) * product(b, b), 1e-18)))


def background_evidence(model: Model) -> np.ndarray:
    """Each step's evidence under the background states alone."""
    whole = np.array([[0, len(model.counts)]])
    return evidence_in(model.likelihood, model.moves.graph([]), whole)


def advantage(
    model: Model, spans: np.ndarray, chains: np.ndarray | list[int], rivals: np.ndarray | list[int]
) -> np.ndarray:
    """How much more evidence each span has with only some chains than with only their rivals.

    Both have the background.
    """
    if not len(spans):
        return np.empty(0)
    spans, moves = model.counts.within_ranges(spans + np.array([-_SLACK, _SLACK])), model.moves
    own, other = (
        evidence_in(model.likelihood, moves.graph(side, midway=True), spans)
        for side in (chains, rivals)
    )
    lengths = spans[:, 1] - spans[:, 0]
    return np.add.reduceat(own - other, lengths.cumsum() - lengths, dtype=float)


def loss(model: Model, k: int, chains: np.ndarray) -> np.ndarray:
    """For each of chain k's events, the evidence that these chains lose if it is not among them."""
    return advantage(model, model.strands[k].spans, chains, chains[chains != k])
