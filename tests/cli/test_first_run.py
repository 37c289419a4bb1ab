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

    def is_due():
        ask = "from convseq.core.rehearsal import is_due; raise SystemExit(is_due())"
        return subprocess.run([sys.executable, "-c", ask], env=settings, check=False).returncode

    assert is_due()
    assert "torch" not in python("-X", "importtime", "-m", "convseq.core.rehearsal").split()
    assert not is_due()
    rehearsed = {file.name.split("-")[0] for file in cache.rglob("*.nbc")}
    for times in 1, 0:
        output = tmp_path / f"{times}.nwb"
        said = python("-m", "convseq", "detect", recording, "--window", "0.4", "-o", output)
        assert said.count("compiling its inner loops. This happens once.") == times
        answers.append(convseq.read_nwb(output))
    assert answers[0] == answers[1] and answers[0].events.equals(result.events)
    # The fit took the rehearsed loops as they were, and did not need them for other types.
    assert rehearsed and all(len(list(cache.rglob(f"{name}-*.nbc"))) == 1 for name in rehearsed)
