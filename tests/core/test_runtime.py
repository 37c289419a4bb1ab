"""Vector arithmetic against NumPy's, and the sharing of work among threads."""

import threading
import weakref
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np
import pytest

from convseq.core.runtime import simd
from convseq.core.runtime.threads import (
    Workers,
    in_background,
    parallel_map,
    parallel_slices,
    workers,
)


@numba.njit
def operate(values, answers):
    for v in range(1, len(values) // simd.WIDTH):
        x, lower = simd.load(values, 0, v), simd.load(values, simd.WIDTH * (v - 1), 0)
        simd.store(answers, 0, v, simd.exp(x))
        simd.store(answers, 1, v, simd.shifted(lower, x, -2) - 2 * simd.maximum(x, -9))
        simd.store(answers, 2, v, simd.full(simd.highest(x) - simd.total(x)))
        simd.store(answers, 3, v, simd.full(simd.lowest_bit(simd.above(x, -15))))


def test_vectors_agree_with_numpy():
    values, answers = np.random.default_rng(0).uniform(-25, 0, 4096), np.zeros((4, 4096), "f4")
    operate(values.astype("f4"), answers)
    x, found, vectors = values[16:], answers[:, 16:], values[16:].reshape(-1, 16)
    np.testing.assert_allclose(found[0], np.exp(x), rtol=0.01)
    np.testing.assert_allclose(found[0], np.exp(x), rtol=0, atol=1e-5)
    np.testing.assert_allclose(found[1], values[14:-2] - 2 * np.maximum(x, -9), atol=1e-5)
    np.testing.assert_allclose(found[2, ::16], vectors.max(1) - vectors.sum(1), atol=1e-3)
    assert found[3, ::16].tolist() == (vectors > -15).argmax(1).tolist()


@pytest.fixture
def pool():
    with ThreadPoolExecutor(1) as own:
        token = workers.set(Workers(own, 2))
        yield own
        workers.reset(token)


def test_an_idle_thread_takes_a_share(pool):
    both = threading.Barrier(2, timeout=60)
    assert parallel_slices(lambda own: (both.wait() >= 0) and own, 9, 5) == [
        slice(0, 4),
        slice(4, 9),
    ]


def test_work_does_not_wait_for_a_busy_thread(pool):
    released = threading.Event()
    pool.submit(released.wait, 60)
    answers = parallel_map(lambda n: (2**n, threading.get_ident()), range(4))
    assert in_background(threading.get_ident)() == threading.get_ident()
    released.set()
    assert answers == [(power, threading.get_ident()) for power in (1, 2, 4, 8)]


def test_a_helper_that_never_started_keeps_neither_the_work_nor_its_answers(pool):
    released, data = threading.Event(), np.zeros(3)
    pool.submit(released.wait, 60)
    alive = [weakref.ref(part) for part in (data, *parallel_map(data.__add__, range(2)))]
    del data
    assert [part() for part in alive] == [None] * 3
    released.set()


def test_work_that_is_offered_begins_before_it_is_asked_for(pool):
    begun = threading.Event()
    answer = in_background(lambda: begun.set() or threading.get_ident())
    assert begun.wait(60) and answer() != threading.get_ident()
