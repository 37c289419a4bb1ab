"""Kill a process at a chosen change to the disk. This module is quick to import."""

import itertools
import multiprocessing
import os
import signal

from convseq.system import transaction

CHANGING_CALLS = ("write", "fsync", "replace", "unlink", "ftruncate")
CAN_FORK = "fork" in multiprocessing.get_all_start_methods()
KILL = getattr(signal, "SIGKILL", signal.SIGTERM)  # on Windows that is TerminateProcess


def interrupt(patch, point, disaster):
    """Strike at the given call that changes the disk, after half of it if it is a write."""
    counter, real = itertools.count(), {name: getattr(os, name) for name in CHANGING_CALLS}

    def wrap(name):
        def call(*args, **kwargs):
            if next(counter) == point:
                if name == "write":
                    real[name](args[0], args[1][: len(args[1]) // 2])
                disaster(name)
            return real[name](*args, **kwargs)

        return call

    for name in CHANGING_CALLS:
        patch(os, name, wrap(name))


def rewrite(path, content):
    with transaction.transaction(path) as overlay:
        overlay.write(content)


def _doomed(point, job):
    interrupt(setattr, point, lambda _: os.kill(os.getpid(), KILL))
    job()
    os._exit(0)


def killed_at(point, job):
    context = multiprocessing.get_context("fork" if CAN_FORK else "spawn")
    (process := context.Process(target=_doomed, args=(point, job))).start()
    process.join()
    assert abs(process.exitcode) in (0, KILL)
    return process.exitcode != 0
