"""The one rule for replacing: only what convseq can prove that it wrote, and never an input.

Each kind of output brings its own proof, which says what is in the way, or None if nothing is.
"""

import errno
import hashlib
import json
import os
import re
import shutil
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import pandas as pd

from convseq.errors import ConvSeqError
from convseq.system.folders import spelling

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
        check_replacing(str(path), objection_to(path, proof, inputs), overwrite, remedy)
    check_folder(next(parent for parent in path.absolute().parents if parent.exists()), remedy)


def objection_to(
    path: Path, proof: Callable[[Path], str | None], inputs: Iterable[Any] = ()
) -> str | None:
    """Why something that exists must not or cannot be replaced."""
    if not path.is_file():
        return "exists and is not a plain file"
    is_input = any(own and os.path.exists(own) and path.samefile(own) for own in inputs)
    causes = ["is the input" * is_input, unwritable(path) or proof(path)]
    return " and ".join(filter(None, causes)) or None


def unwritable(path: Path) -> str | None:
    """Why a file cannot be changed. On Windows only a trial shows access lists and other users."""
    # The mode is checked too, since root may write to a file that its owner has protected.
    if not (os.access(path, os.W_OK) and path.stat().st_mode & 0o222):
        return "is read-only"
    try:
        open(path, "r+b").close()
    except PermissionError:
        return "is open elsewhere, or is not yours to change"
    return None


def check_folder(folder: Path, remedy: str = "Write to a new file elsewhere (-o).") -> None:
    """Refuse a folder that cannot take a new file.

    Only a trial tells: a full quota does not show, and Windows marks Documents read-only. In a
    forbidden folder there, `tempfile` would try two billion names.
    """
    if not folder.is_dir():
        raise ConvSeqError(f"The folder {folder} does not exist. Make it, or choose another.")
    for leftover in folder.glob(".trial.convseq-" + "[0-9a-f]" * 8):  # of a process that was killed
        with suppress(OSError):
            leftover.unlink()
    try:
        with _draft(folder / "trial") as trial:
            trial.write_bytes(os.urandom(_LEAST_ROOM))
    except OSError as error:
        if isinstance(error, PermissionError) or error.errno == errno.EROFS:
            raise ConvSeqError(f"The folder {folder} is read-only. {remedy}") from error
        raise ConvSeqError(
            f"The folder {folder} has no room for a result ({error.strerror}). Free some space, "
            "or write elsewhere."
        ) from error


def check_distinct(paths: Iterable[Path]) -> None:
    seen: set[str] = set()
    for path in paths:
        if spelling(path) in seen:
            raise ConvSeqError(f"Two outputs would both be {path}. Give each its own path.")
        seen.add(spelling(path))


@contextmanager
def _draft(target: Path) -> Iterator[Path]:
    """A free name beside the target. No file of that name outlasts the block."""
    draft = target.with_name(f".{target.name}.convseq-{os.urandom(4).hex()}")
    try:
        yield draft
    finally:
        with suppress(OSError):
            draft.unlink()


def write_whole(path: Path, content: bytes) -> None:
    """The file holds its old content or the new, and never a part."""
    target = path.resolve()
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        with _draft(target) as draft:
            draft.touch(0o600 if target.exists() else 0o666)
            draft.write_bytes(content)
            if target.exists():
                with suppress(OSError, AttributeError):  # not every user or system can set a group
                    os.chown(draft, -1, target.stat().st_gid)
                shutil.copymode(target, draft)
            os.replace(draft, target)
    except OSError as error:
        raise ConvSeqError(
            f"Cannot write {path}: {error.strerror}. Close it if it is open elsewhere, or choose "
            "another place."
        ) from error


def table_proof(kind: str) -> Callable[[Path], str | None]:
    """A table is convseq's if its folder's record has its digest."""

    def proof(path: Path) -> str | None:
        if (recorded := record_in(path.parent).get(path.name)) is None:
            return f"is not {kind}"
        same = hashlib.sha256(path.read_bytes()).hexdigest() in str(recorded).split()
        return None if same else "was changed after convseq wrote it"

    return proof


def record_in(folder: Path) -> dict[str, Any]:
    try:
        return dict(json.loads((folder / _RECORD).read_bytes()))
    except (OSError, ValueError, TypeError):
        return {}


def recorded_in(folder: Path, suffix: str) -> set[str]:
    """The stems of the files with this suffix that convseq wrote in a folder."""
    paths = (folder / name for name in record_in(folder))
    return {path.stem for path in paths if path.suffix == suffix and path.exists()}


def write_tables(tables: Mapping[Path, pd.DataFrame], **facts: Any) -> None:
    """Write tables in which text stays text in a spreadsheet. `facts` join the folder's record."""

    def defuse(value: Any) -> Any:
        return _FORMULA.sub("'", value) if isinstance(value, str) else value

    for path, table in tables.items():
        text = table.select_dtypes(exclude=["number", "bool"])
        safe = table.assign(**{str(name): text[name].map(defuse) for name in text})
        # A cell is quoted only for the characters that end lines.
        ending = "\r\n" if any("\r" in str(value) for value in text.to_numpy().flat) else None
        content = safe.to_csv(index=False, lineterminator=ending)
        write_recorded(path, content.encode("utf-8", "backslashreplace"), **facts)


def write_recorded(path: Path, content: bytes, **facts: Any) -> None:
    """Write a file, and put its digest in the folder's record."""
    record, digest = record_in(path.parent) | facts, hashlib.sha256(content).hexdigest()
    # Meanwhile both contents count as convseq's, so a kill blocks no later write.
    either = {path.name: f"{record.get(path.name, '')} {digest}"}
    write_whole(path.parent / _RECORD, json.dumps(record | either).encode())
    write_whole(path, content)
    write_whole(path.parent / _RECORD, json.dumps(record | {path.name: digest}).encode())
