"""Arrays as text that a script can read at once. `data.js` undoes each of these."""

import base64

import numpy as np
from numpy.typing import ArrayLike

TICK = 1e-4  # seconds, to which times are rounded


def integers(values: ArrayLike) -> str:
    """Whole numbers from 0 up, seven bits to a byte. The eighth says that more follow."""
    numbers = np.asarray(values, np.int64).ravel()
    sizes = np.searchsorted(128 ** np.arange(1, 8), numbers, side="right") + 1
    ends, packed = sizes.cumsum(), np.empty(sizes.sum(), np.uint8)
    for place in range(sizes.max(initial=0)):
        own = sizes > place
        more = 128 * (sizes[own] > place + 1)
        packed[(ends - sizes)[own] + place] = (numbers[own] >> 7 * place) & 127 | more
    return base64.b64encode(packed.tobytes()).decode()


def floats(values: ArrayLike) -> str:
    return base64.b64encode(np.asarray(values, "<f4").tobytes()).decode()


def gaps(seconds: np.ndarray, origin: float) -> np.ndarray:
    """The ticks between rising times, from an origin that precedes them."""
    return np.diff(np.rint((seconds - origin) / TICK).astype(np.int64), prepend=0)


def times(seconds: np.ndarray, origin: float) -> str:
    return integers(gaps(np.ravel(seconds), origin))
