"""``convseq report``."""

from argparse import Namespace
from pathlib import Path

from convseq.adapters.nwb.store import read_nwb, stored_names
from convseq.analysis.sources import own_spikes, spikes_in
from convseq.cli.exports import Exports
from convseq.data.result import session_of_result
from convseq.report.together import is_replay_of
from convseq.system.outputs import check_distinct


def report(arguments: Namespace) -> int:
    file, names = arguments.result, stored_names(arguments.result)
    fits = [name for name in names if f"{name}_replay" in names]
    name = arguments.name or (fits[0] if len(names) == 2 and fits else None)
    result = read_nwb(file, name)
    replay = read_nwb(file, f"{name}_replay") if name in fits else None
    replay = replay if replay is not None and is_replay_of(result, replay) else None
    session = session_of_result(result)
    exports = Exports(arguments, arguments.output or file.with_suffix(".html"))
    kinds = {"is_scan": "replay" in result.parameters, "has_replay": replay is not None}
    check_distinct(exports.checked_paths([file, session.path, arguments.source], session, **kinds))
    # The spikes may be in the result's own file, where they were read from, or beside that file.
    beside = session.path and file.with_name(Path(session.path).name)
    source, places = arguments.source, (file, session.path, beside)
    spikes = spikes_in(result, source) if source else own_spikes(result, *places)
    print(exports.write(result, replay, spikes)[0].strip())
    return 0
