"""MClust's files of times, one for each unit."""

from pathlib import Path

import numpy as np
import pandas as pd

from convseq.adapters.files.label_files import with_labels
from convseq.adapters.reading import Reading
from convseq.data.spikes import Spikes, make_spikes
from convseq.errors import ConvSeqError
from convseq.system.folders import matches

_MCLUST_SUFFIXES = (".t", ".t32", ".t64", "._t", "._t32", "._t64")
_MCLUST_TICKS = 10_000.0  # per second


def t_files(path: Path) -> list[Path]:
    files = matches(path, "*") if path.is_dir() else [path]
    return [file for file in files if file.suffix.lower() in _MCLUST_SUFFIXES and file.is_file()]


def from_mclust(path: Path, reading: Reading) -> Spikes:
    files, reading.origin = t_files(path), "MClust files"
    headers, bodies = zip(*map(_read, files), strict=True)
    # Some versions write 64 bits under the same suffix. The high words then hardly change, and
    # a file of one spike has those of the others.
    steady = [len(words) > 3 and np.ptp(words[::2]) <= 1 for words in bodies]
    high = {0, *(words[0] for words, wide in zip(bodies, steady, strict=True) if wide)}
    trains = []
    for file, header, words, wide in zip(files, headers, bodies, steady, strict=True):
        wide |= (
            file.suffix.endswith("64")
            or b"uint64" in header
            or (len(words) == 2 and words[0] in high)
        )
        trains.append(words.view(">u8") if wide and not len(words) % 2 else words)
    quality = ["poor" if file.suffix.startswith("._") else "good" for file in files]
    names = [file.stem for file in files]
    metadata = with_labels(pd.DataFrame({"quality": quality}), files[0].parent, names, reading)
    per_second = reading.ticks(own_rate=_MCLUST_TICKS)
    return make_spikes(trains, names, metadata=metadata, per_second=per_second)


def _read(file: Path) -> tuple[bytes, np.ndarray]:
    header, mark, body = file.read_bytes().partition(b"%%ENDHEADER")
    body = body[2:] if body.startswith(b"\r\n") else body[1:]
    if not mark or len(body) % 4:
        raise ConvSeqError(f"{file} is cut short, or is not an MClust file. Write it again.")
    return header, np.frombuffer(body, ">u4")
