"""The refined method: search parts of the recording, test on the rest, then fit what passed."""

from dataclasses import dataclass, replace
from itertools import combinations
from typing import NamedTuple

import numpy as np
import torch
from scipy.special import ndtr

from convseq.core.fit.discover import Discovery
from convseq.core.fit.search import SAME, Model, Search, explain, plain_activity
from convseq.core.kernel.runner import Runner, serial_blas
from convseq.core.kernel.timeline import Excerpt, Recording, cut, padding, sample
from convseq.core.model.background import Activity
from convseq.core.model.templates import Template, containment, similarity
from convseq.core.stats.significance import log_evidence, order_z

_LOOKS = 3
MIN_WINDOWS = 12  # a shorter recording leaves too little on either side of a test
_FEW_EVENTS = 30
_LEFTOVER = 0.005  # of the strongest log e-value; a further sequence must exceed it
_ADMISSION = 2.0  # the log e-value with which a template joins the search


@dataclass(frozen=True)
class Finding:
    """A fitted sequence with its adjusted p-values, which are NaN if it could not be tested."""

    template: Template | None
    width: int
    value: float
    p_value: float
    order_p_value: float


class _Candidate(NamedTuple):
    template: Template
    log_p: float  # adjusted for every candidate of every look
    order_z: float
    n_events: int


@dataclass(frozen=True)
class _Look:
    """One search of a training excerpt, and the excerpt that tests what it finds."""

    training: Excerpt
    held_out: Excerpt
    width: int
    how: Discovery
    most: int
    seed: tuple[int, int]
    device: torch.device


def can_test(recording: Recording, width: int) -> bool:
    return recording.n_bins >= MIN_WINDOWS * width


@serial_blas()
def fit_refined(
    recording: Recording,
    widths: list[int],
    n_sequences: int | None,
    how: Discovery,
    alpha: float,
    seed: int,
    runner: Runner,
) -> tuple[list[Finding], np.ndarray]:
    """The sequences of all window widths, each once, and the loss history of a discovery.

    If `n_sequences` is None they are those that did not fail their test, and otherwise exactly
    that many. Significant ones come first, then stronger ones.
    """
    fits = [
        _fit(recording, width, n_sequences, how, alpha / len(widths), seed, runner)
        for width in widths
    ]
    pooled = [
        replace(f, p_value=min(len(widths) * f.p_value, 1.0)) for found, _ in fits for f in found
    ]
    findings: list[Finding] = []
    for new in sorted(pooled, key=lambda f: (not f.p_value <= alpha, -f.value)):
        earlier = [f.template for f in findings if f.template is not None]
        if new.template is not None and all(similarity(new.template, t) < SAME for t in earlier):
            findings.append(new)
    if n_sequences is None:
        findings = [f for f in findings if not f.p_value > alpha]
    else:
        failed = 1.0 if can_test(recording, widths[0]) else np.nan
        findings = (findings + [Finding(None, widths[0], 0, failed, failed)] * n_sequences)[
            :n_sequences
        ]
    tests = max(sum(f.p_value <= alpha for f in findings), 1)
    adjusted = [replace(f, order_p_value=min(tests * f.order_p_value, 1.0)) for f in findings]
    return adjusted, fits[0][1]


def _fit(
    recording: Recording,
    width: int,
    n_sequences: int | None,
    how: Discovery,
    alpha: float,
    seed: int,
    runner: Runner,
) -> tuple[list[Finding], np.ndarray]:
    most = max(how.settings.max_sequences, n_sequences or 0)
    testable = can_test(recording, width)
    looks, losses = (
        _look(recording, width, how, most, alpha, seed, runner) if testable else ([], [])
    )
    starts: list[Template] = []
    for candidate in sorted((c for look in looks for c in look), key=lambda c: c.log_p):
        new = all(similarity(candidate.template, t) < SAME for t in starts)
        if new and candidate.log_p <= np.log(alpha):
            starts.append(candidate.template)
    if testable and not starts and n_sequences is None:
        return [], losses[0]

    rng = np.random.default_rng([seed, _LOOKS])
    blocks = sample(recording, width, how.settings.sample_spikes * 4 ** max(len(looks) - 1, 1), rng)
    search = Search(cut(recording, blocks, padding(width)), width, runner.device)
    for _ in runner.bar(range(1), "Refining"):
        search.settle(starts[:most], most)
        if not testable or len(search.model.templates) < (n_sequences or 0):
            search.grow(how, n_sequences or most, rng)
        while testable and (twin := _unordered_twin(search.model, looks, alpha)) is not None:
            others = [t for t in search.model.templates if t is not twin]
            search.settle(others, len(others))
    templates, values = search.model.templates, search.model.values.tolist()
    tests = _match_tests(templates, looks) if testable else [(np.nan, np.nan)] * len(templates)
    findings = [
        Finding(t, width, v, *test) for t, v, test in zip(templates, values, tests, strict=True)
    ]
    if len(findings) < (n_sequences or 0):
        failed = 1.0 if testable else np.nan
        findings += [Finding(t, width, 0, failed, failed) for t in search.proposals(how, rng)]
    return findings, (losses + search.losses)[0]


def _look(
    recording: Recording,
    width: int,
    how: Discovery,
    most: int,
    alpha: float,
    seed: int,
    runner: Runner,
) -> tuple[list[list[_Candidate]], list[np.ndarray]]:
    """Hold out each third in turn. A long recording is sampled, four times as much each look."""

    def prepare(index: int) -> _Look:
        spikes = how.settings.sample_spikes * 4**index
        blocks = sample(recording, width, spikes, np.random.default_rng([seed, index]))
        # Thirds are dealt at random within each three blocks, lest they lock to a trial structure.
        deal = np.random.default_rng(seed).random((len(blocks) // _LOOKS + 1, _LOOKS)).argsort(1)
        held = deal.ravel()[: len(blocks)] == index
        parts = (cut(recording, blocks[side], padding(width)) for side in (~held, held))
        return _Look(next(parts), next(parts), width, how, most, (seed, index), runner.device)

    first = prepare(0)
    whole = first.training.n_observed + first.held_out.n_observed == recording.n_bins
    count = _LOOKS if whole else _LOOKS - 1
    tasks = (prepare(index) if index else first for index in range(count))
    answers = runner.map(_search_and_test, tasks, "Searching", count)
    if not whole and _thin(answers[0][0], answers[1][0], alpha):
        answers += runner.map(_search_and_test, [prepare(_LOOKS - 1)], "Searching further", 1)
    return [found for found, _ in answers], [loss for _, loss in answers]


def _thin(smaller: list[_Candidate], larger: list[_Candidate], alpha: float) -> bool:
    """Whether more data may still change the answer."""
    # Many events that left no evidence at all are noise, which more data will not rescue.
    smaller, larger = (
        [c for c in look if c.log_p < 0 or c.n_events < _FEW_EVENTS] for look in (smaller, larger)
    )
    settled = [c.log_p <= np.log(alpha) and c.n_events >= _FEW_EVENTS for c in larger]
    return not settled or not all(settled) or len(larger) > len(smaller)


def _search_and_test(look: _Look) -> tuple[list[_Candidate], np.ndarray]:
    search, n_tests, strongest = Search(look.training, look.width, look.device), 0, 0.0
    # The gain comes from the held-out spikes of all units, so population states prove nothing.
    plain = plain_activity(look.held_out, look.width, states=True)

    def test(template: Template, n_events: int, others: list[Template]) -> tuple[float, Activity]:
        nonlocal n_tests, strongest
        n_tests += 1
        trained = search.activity.background
        rest = replace(
            plain, background=replace(plain.background, rate=trained.rate, mass=trained.mass)
        )
        rest = rest.knowing(explain(rest, others, look.device).claimed)
        evidence = log_evidence(rest, template, n_events / look.training.n_observed)
        # No fit is exact, and the traces that a strong sequence leaves grow with the data.
        margin, strongest = _LEFTOVER * strongest * bool(others), max(strongest, evidence)
        return evidence - margin, rest

    # Noise can fit its own training data well, so only held-out data can say when to stop adding.
    rng = np.random.default_rng([*look.seed, 1])
    search.grow(look.how, look.most, rng, lambda *offer: test(*offer)[0] > _ADMISSION)
    model = search.model
    found: list[_Candidate] = []
    for index in np.argsort(-model.values):
        template, n_events = model.templates[index], len(model.events.of(index))
        evidence, rest = test(template, n_events, [c.template for c in found])
        found.append(
            _Candidate(template, -evidence, order_z(rest, template, look.device), n_events)
        )
    # Every use of the held-out data is paid for, in this look and in the others.
    penalty = np.log(_LOOKS * max(n_tests, 1))
    return [c._replace(log_p=min(c.log_p + penalty, 0.0)) for c in found], search.losses[0]


def _unordered_twin(model: Model, looks: list[list[_Candidate]], alpha: float) -> Template | None:
    """The weaker of two templates that differ only in their order, if neither order is shown."""
    tests = _match_tests(model.templates, looks)
    unordered = [model.templates[k] for k in np.argsort(-model.values) if tests[k][1] > alpha]
    for stronger, weaker in combinations(unordered, 2):
        if containment(stronger, weaker) >= SAME:
            return weaker
    return None


def _match_tests(
    templates: list[Template], looks: list[list[_Candidate]]
) -> list[tuple[float, float]]:
    """Each template's two p-values. A candidate vouches only for the template most like it."""
    support: list[dict[int, _Candidate]] = [{} for _ in templates]
    for index, look in enumerate(looks):
        for candidate in look:
            likeness = [similarity(candidate.template, template) for template in templates]
            if likeness and max(likeness) >= 0.5:
                support[int(np.argmax(likeness))].setdefault(index, candidate)
    tests = []
    for own in (list(by_look.values()) for by_look in support):
        # The mean of standard normals has a variance of at most 1, however they depend.
        order = ndtr(-np.mean([c.order_z for c in own])) if own else 1.0
        p_value = np.exp(min((c.log_p for c in own), default=0))
        tests.append((max(float(p_value), 1e-300), max(float(order), 1e-300)))
    return tests
