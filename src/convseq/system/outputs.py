"""The one rule for replacing: only what convseq can prove that it wrote, and never an input.

Each kind of output brings its own proof, which says what is in the way, or None if nothing is.
"""

import hashlib
import json
import os
import re
import shutil
import tempfile
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import pandas as pd

from convseq.errors import ConvSeqError

_RECORD = ".convseq-tables.json"  # the digests and the session of the tables in a folder
_LEAST_ROOM = 2**20  # bytes
# A spreadsheet that expects semicolons or tabs starts a cell after each, quoted or not.
_FORMULA = re.compile(r"""^(?=[\t\r])|(?:^|(?<=[;\t\r\n]))(?=[\s"]*[-=+@])""")


def resolved(path: str | os.PathLike[str]) -> Path:
    """A path with ~ expanded, as every check and write must see it."""
    return Path(path).expanduser()


def check_replacing(
    what: str, objection: str | None, overwrite: bool, remedy: str, taken: str = "exists"
) -> None:
    """Refuse to replace something that exists, if there is an objection or no leave."""
    if objection is not None:
        raise ConvSeqError(f"{what} {objection}, so it is not replaced. {remedy}")
    if not overwrite:
        raise ConvSeqError(f"{what} {taken}. {remedy[:-1]}, or overwrite it (--overwrite).")


def check_file(
    path: Path,
    proof: Callable[[Path], str | None],
    overwrite: bool,
    inputs: Iterable[Any],
    remedy: str,
) -> None:
    """Refuse a path that an output must not or cannot be written to."""
    if os.path.lexists(path):
        objection: str | None = "exists and is not a plain file"
        if path.is_file():
            is_input = any(own and os.path.exists(own) and path.samefile(own) for own in inputs)
            causes = ["is the input" * is_input, "is read-only" * (not writable(path)), proof(path)]
            objection = " and ".join(filter(None, causes)) or None
        check_replacing(str(path), objection, overwrite, remedy)
    check_folder(next(parent for parent in path.absolute().parents if parent.exists()), remedy)


def writable(path: Path) -> bool:
    # The mode is checked too, since root may write to a file that its owner has protected.
    return os.access(path, os.W_OK) and bool(path.stat().st_mode & 0o222)


def check_folder(folder: Path, remedy: str = "Write to a new file elsewhere (-o).") -> None:
    """Refuse a folder that cannot take a new file. Only a trial shows a full quota."""
    if not folder.is_dir():
        raise ConvSeqError(f"The folder {folder} does not exist. Make it, or choose another.")
    if not writable(folder):
        raise ConvSeqError(f"The folder {folder} is read-only. {remedy}")
    try:
        with tempfile.TemporaryFile(dir=folder) as trial:
            trial.write(os.urandom(_LEAST_ROOM))
    except OSError as error:
        raise ConvSeqError(
            f"The folder {folder} has no room for a result ({error.strerror}). Free some space, "
            "or write elsewhere."
        ) from error


def check_distinct(paths: Iterable[Path]) -> None:
    seen = [path.resolve() for path in paths]
    if repeated := [path for path in seen if seen.count(path) > 1]:
        raise ConvSeqError(f"Two outputs would both be {repeated[0]}. Give each its own path.")


def write_whole(path: Path, content: bytes) -> None:
    """The file holds its old content or the new, and never a part."""
    target = path.resolve()
    draft = target.with_name(f".{target.name}.convseq-{os.urandom(4).hex()}")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        draft.touch(0o600 if target.exists() else 0o666)
        draft.write_bytes(content)
        if target.exists():
            with suppress(OSError, AttributeError):  # not every user or system can set a group
                os.chown(draft, -1, target.stat().st_gid)
            shutil.copymode(target, draft)
        os.replace(draft, target)
    except OSError as error:
        raise ConvSeqError(
            f"Cannot write {path}: {error.strerror}. Choose another place."
        ) from error
    finally:
        with suppress(OSError):
            draft.unlink()


def table_proof(
    kind: str, columns: Iterable[str], lacking: int = 0
) -> Callable[[Path], str | None]:
    """A table is convseq's if it is as recorded. Earlier releases kept no record, and for theirs
    the header must do, which may be `lacking` some last columns."""
    names = list(columns)
    headers = {",".join(names[: len(names) - cut]).encode() for cut in range(lacking + 1)}

    def proof(path: Path) -> str | None:
        with open(path, "rb") as file:
            if file.readline(10_000).rstrip(b"\r\n") not in headers:
                return f"is not {kind}"
        recorded = record_in(path.parent).get(path.name)
        changed = recorded not in (None, hashlib.sha256(path.read_bytes()).hexdigest())
        return "was changed after convseq wrote it" if changed else None

    return proof


def record_in(folder: Path) -> dict[str, Any]:
    try:
        return dict(json.loads((folder / _RECORD).read_bytes()))
    except (OSError, ValueError, TypeError):
        return {}


def write_tables(tables: Mapping[Path, pd.DataFrame], **facts: Any) -> None:
    """Write tables in which text stays text in a spreadsheet. `facts` join the folder's record."""

    def defuse(value: Any) -> Any:
        return _FORMULA.sub("'", value) if isinstance(value, str) else value

    for path, table in tables.items():
        text = table.select_dtypes(exclude=["number", "bool"])
        safe = table.assign(**{str(name): text[name].map(defuse) for name in text})
        # A cell is quoted only for the characters that end lines.
        ending = "\r\n" if any("\r" in str(value) for value in text.to_numpy().flat) else None
        content = safe.to_csv(index=False, lineterminator=ending).encode(
            "utf-8", "backslashreplace"
        )
        record = {name: own for name, own in record_in(path.parent).items() if name != path.name}
        # With no entry the header decides, so a kill between these writes blocks no later one.
        write_whole(path.parent / _RECORD, json.dumps(record := record | facts).encode())
        write_whole(path, content)
        record[path.name] = hashlib.sha256(content).hexdigest()
        write_whole(path.parent / _RECORD, json.dumps(record).encode())
