"""The command with no compiled loops, as after installing."""

import os
import subprocess
import sys

import convseq


def test_a_first_run_explains_its_wait_once_and_gives_the_same_answer(recording, result, tmp_path):
    cache, answers = tmp_path / "cache", []
    settings = os.environ | {"NUMBA_CACHE_DIR": str(cache)}

    def python(*arguments):
        line = [sys.executable, *arguments]
        return subprocess.run(line, env=settings, capture_output=True, text=True, check=True).stderr

    for times in 1, 0:
        output = tmp_path / f"{times}.nwb"
        said = python("-m", "convseq", "detect", recording, "--window", "0.4", "-o", output)
        assert said.count("compiling its inner loops. This happens once.") == times
        answers.append(convseq.read_nwb(output))
    assert answers[0] == answers[1] and answers[0].events.equals(result.events)
