"""Arithmetic in lanes against NumPy's, and the sharing of work among threads."""

import threading
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np
import pytest

from convseq.core.runtime import lanes
from convseq.core.runtime.threads import Crew, crew, each, meanwhile, share_out


@numba.njit
def operate(values, answers):
    own, made = lanes.tiled(values), lanes.tiled(answers)
    for tile in range(1, len(own)):
        x = own[tile]
        made[0, tile], made[1, tile] = lanes.exp(x), lanes.log(lanes.exp(x) * 3 + 1e-30)
        made[2, tile] = lanes.straddling(own[tile - 1], x, -2) - 2 / lanes.larger(x, 1)
        made[3, tile] = lanes.only_above(x, 5) + lanes.highest(x) - lanes.total(x)


def test_lanes_agree_with_numpy():
    values, answers = lanes.room(4096), lanes.room(4, 4096)
    values[:] = np.random.default_rng(0).uniform(-60, 60, 4096)
    operate(values, answers)
    x, made = values[16:].astype(float), answers[:, 16:]
    tiles = x.reshape(-1, 16)
    np.testing.assert_allclose(made[0], np.exp(x), rtol=1e-5)
    np.testing.assert_allclose(made[1], np.log(3 * np.exp(x) + 1e-30), atol=2e-5)
    np.testing.assert_allclose(made[2], values[14:-2] - 2 / np.maximum(x, 1), atol=1e-5)
    np.testing.assert_allclose(
        made[3], x * (x > 5) + (tiles.max(1) - tiles.sum(1)).repeat(16), atol=1e-3
    )


@pytest.fixture
def pool():
    with ThreadPoolExecutor(1) as own:
        token = crew.set(Crew(own, 2))
        yield own
        crew.reset(token)


def test_an_idle_thread_takes_a_share(pool):
    both = threading.Barrier(2, timeout=60)
    assert share_out(lambda own: (both.wait() >= 0) and own, 9, 5) == [slice(0, 4), slice(4, 9)]


def test_work_does_not_wait_for_a_busy_thread(pool):
    released = threading.Event()
    pool.submit(released.wait, 60)
    answers = each(lambda n: (2**n, threading.get_ident()), range(4))
    assert meanwhile(threading.get_ident)() == threading.get_ident()
    released.set()
    assert answers == [(power, threading.get_ident()) for power in (1, 2, 4, 8)]


def test_work_that_is_offered_begins_before_it_is_asked_for(pool):
    begun = threading.Event()
    answer = meanwhile(lambda: begun.set() or threading.get_ident())
    assert begun.wait(60) and answer() != threading.get_ident()
