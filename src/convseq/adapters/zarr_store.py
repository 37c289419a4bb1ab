"""Local Zarr stores of version 2 or 3, walked by hand so that no pickle codec ever runs."""

import json
from pathlib import Path
from typing import Any

from convseq.errors import ConvSeqError, require


def _json(file: Path) -> dict[str, Any]:
    try:
        return dict(json.loads(file.read_text("utf-8"))) if file.is_file() else {}
    except (ValueError, TypeError) as error:
        raise ConvSeqError(f"{file} is damaged. Copy the Zarr store again.") from error


def attributes(folder: Path) -> dict[str, Any]:
    return _json(folder / ".zattrs") or dict(_json(folder / "zarr.json").get("attributes", {}))


def is_array(folder: Path) -> bool:
    return (folder / ".zarray").is_file() or _json(folder / "zarr.json").get("node_type") == "array"


def open_array(folder: Path) -> Any:
    layout = {**_json(folder / "zarr.json"), "attributes": None}, _json(folder / ".zarray")
    if "pickle" in json.dumps(layout).lower():
        raise ConvSeqError(
            f"{folder} holds pickled objects, which convseq never loads. Save plain arrays."
        )
    try:
        return require("zarr", "zarr").open_array(str(folder), mode="r")
    except (ValueError, TypeError, KeyError, FileNotFoundError) as error:
        raise ConvSeqError(
            f"The Zarr array {folder} cannot be read ({error}). Copy the store again."
        ) from error
