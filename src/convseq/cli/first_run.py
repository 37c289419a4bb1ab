"""On a first run, a second process compiles a share of the loops."""

import os
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from subprocess import DEVNULL, Popen

from convseq.core.kernel.compiled import when_compiling


@contextmanager
def compiling_on_two_cores() -> Iterator[None]:
    """Numba compiles on one thread. Whatever the helper leaves undone is compiled as usual."""

    def start(kept: bool) -> None:
        if kept and (os.cpu_count() or 1) > 1:
            # -P keeps it from importing anything from the user's folder.
            line = [sys.executable, "-P", "-m", "convseq.core.model.rehearsal"]
            with suppress(OSError):
                helper = Popen(line, stdout=DEVNULL, stderr=DEVNULL)
                stack.enter_context(helper)
                stack.callback(helper.terminate)

    with ExitStack() as stack, when_compiling(start):
        yield
