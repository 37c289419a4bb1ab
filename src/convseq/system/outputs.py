"""The one rule for replacing: only what convseq can prove that it wrote, and never an input.

Each kind of output brings its own proof, which says what is in the way, or None if nothing is.
"""

import hashlib
import json
import os
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import pandas as pd

from convseq.errors import ConvSeqError

_RECORD = ".convseq-tables.json"  # the digests of the tables that were written to a folder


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
        if path.is_file() and any(
            own and os.path.exists(own) and path.exists() and path.samefile(own) for own in inputs
        ):
            objection: str | None = " and ".join(filter(None, ["is the input", proof(path)]))
        else:
            objection = proof(path) if path.is_file() else "exists and is not a plain file"
        check_replacing(str(path), objection, overwrite, remedy)
    folder = next(parent for parent in path.absolute().parents if parent.exists())
    if not folder.is_dir() or not os.access(folder, os.W_OK):
        raise ConvSeqError(
            f"Cannot write {path}: {folder} is not a folder that can be written to. {remedy}"
        )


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
        draft.write_bytes(content)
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
        recorded = _record(path.parent).get(path.name)
        changed = recorded not in (None, hashlib.sha256(path.read_bytes()).hexdigest())
        return "was changed after convseq wrote it" if changed else None

    return proof


def _record(folder: Path) -> dict[str, str]:
    try:
        return dict(json.loads((folder / _RECORD).read_bytes()))
    except (OSError, ValueError, TypeError):
        return {}


def write_tables(tables: Mapping[Path, pd.DataFrame]) -> None:
    """Write tables in which text stays text when a spreadsheet opens them."""

    def defuse(value: Any) -> Any:
        risky = isinstance(value, str) and (
            value.lstrip()[:1] in tuple("=+-@") or value[:1] in ("\t", "\r")
        )
        return f"'{value}" if risky else value

    for path, table in tables.items():
        text = table.select_dtypes(exclude=["number", "bool"])
        safe = table.assign(**{str(name): text[name].map(defuse) for name in text})
        content = safe.to_csv(index=False).encode("utf-8", "backslashreplace")
        record = {name: own for name, own in _record(path.parent).items() if name != path.name}
        # With no entry the header decides, so a kill between these writes blocks no later one.
        write_whole(path.parent / _RECORD, json.dumps(record).encode())
        write_whole(path, content)
        record[path.name] = hashlib.sha256(content).hexdigest()
        write_whole(path.parent / _RECORD, json.dumps(record).encode())
