"""On a first run, a second process compiles a share of the loops."""

import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from subprocess import DEVNULL, Popen


@contextmanager
def compiling_on_two_cores() -> Iterator[None]:
    """The helper works while this process imports. What it leaves undone is compiled as usual."""
    # Imported here, since other commands need not load Numba.
    from numba import config

    from convseq.core import rehearsal

    with ExitStack() as stack:
        # Unlike os.cpu_count, this counts only the cores that the process may use.
        if config.NUMBA_NUM_THREADS > 1 and rehearsal.is_due():
            # -P keeps it from importing anything from the user's folder.
            line = [sys.executable, "-P", "-m", rehearsal.__name__]
            with suppress(OSError):
                helper = stack.enter_context(Popen(line, stdout=DEVNULL, stderr=DEVNULL))
                stack.callback(helper.terminate)
        yield
