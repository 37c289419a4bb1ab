"""What the joint model's held-out likelihood says about one chain, or about a few.

Nats here are tempered as the model's own are.
"""

import numpy as np
import torch

from convseq.core.kernel.timeline import ragged_range
from convseq.core.model import rates, recursions
from convseq.core.model.joint import Joint
from convseq.core.model.transitions import Graph

BROAD = 6.0  # states; rates that are smoothed this much no longer tell where an event has got to
LEAST_PROGRESS = 3.0  # nats per event that a chain owes to its order, if that is plain to see
_LASTING = 0.9  # the share of a chain's average rates that is left out of its shape
_SLACK = 3  # steps around an event that are read with it


def gains(joint: Joint, totals: np.ndarray, ratios: torch.Tensor | None = None) -> np.ndarray:
    """The nats that each state earns over the mean rates, by default with its held-out rates."""
    ratios = joint.held_out(totals)[0] if ratios is None else ratios
    earned = (rates.table_of(ratios, joint.units) * joint.tensor(totals)).sum((0, 2))
    return joint.temper * earned.cpu().numpy()


def gains_and_lasting(joint: Joint, totals: np.ndarray, span: float = BROAD) -> np.ndarray:
    """(2, states): those gains, and the gains with no order within about `span` states."""
    (ratios,) = joint.held_out(totals)
    orderless = rates.orderless(ratios, span, joint.units)
    return np.array([gains(joint, totals, ratios), gains(joint, totals, orderless)])


def progress(joint: Joint, totals: np.ndarray, span: float = BROAD) -> float:
    """The nats that a chain owes to which units fire when, within about `span` states.

    A burst of all its units at once owes none.
    """
    return float(np.subtract(*gains_and_lasting(joint, totals, span)).sum())


def overall_progress(joint: Joint, totals: np.ndarray) -> float:
    """The nats that a chain owes to any order, even that of its first half before its second."""
    return progress(joint, totals, 2 * totals.shape[1])


def shape(joint: Joint, k: int) -> torch.Tensor:
    """Chain k's (states, units) pattern, of norm 1, in which all cells are equally noisy."""
    mean, weight = joint.units
    pattern = (joint.ratios[:, slice(*joint.offsets[k : k + 2])].mean(0) * mean).sqrt()
    pattern = (pattern - joint.tensor(joint.counts.mean).sqrt()) * weight.sqrt()
    pattern = pattern - _LASTING * pattern.mean(0)
    answer: torch.Tensor = pattern / (pattern.norm() + 1e-9)
    return answer


def background_evidence(joint: Joint) -> np.ndarray:
    """Each step's evidence under the background states alone."""
    likely = np.ascontiguousarray(joint.likely[:, joint.offsets[len(joint.strands)] :])
    answer: np.ndarray = _evidence(likely, joint.counts.opens, joint.graph([])) + joint.best
    return answer


def worth(joint: Joint, spans: np.ndarray, chains: np.ndarray | list[int]) -> np.ndarray:
    """The evidence in each span if there were only these chains and the background."""
    if not len(spans):
        return np.empty(0)
    chains, offsets = np.array(chains, int), joint.offsets
    steps, span = ragged_range(*joint.counts.within_ranges(spans + np.array([-_SLACK, _SLACK])).T)
    columns = ragged_range(offsets[chains], offsets[chains + 1])[0]
    columns = np.append(columns, np.arange(offsets[len(joint.strands)], offsets[-1]))
    graph = joint.graph(chains)
    anywhere = graph.start / 2 + np.float32(0.5 / len(columns))
    likely = joint.likely[steps].take(columns, 1)
    evidence = _evidence(likely, np.diff(span, prepend=-1) > 0, graph._replace(start=anywhere))
    return np.bincount(span, evidence + joint.best[steps])


def loss(joint: Joint, k: int, chains: np.ndarray) -> np.ndarray:
    """For each of chain k's events, the evidence that these chains lose if it is not among them."""
    spans = joint.strands[k].spans
    answer: np.ndarray = worth(joint, spans, chains) - worth(joint, spans, chains[chains != k])
    return answer


def _evidence(likely: np.ndarray, opens: np.ndarray, graph: Graph) -> np.ndarray:
    answer: np.ndarray = np.log(recursions.forward(likely, opens, *graph, np.empty_like(likely)))
    return answer
