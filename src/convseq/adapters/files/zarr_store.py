"""Local Zarr stores of version 2 or 3, walked by hand so that no pickle codec ever runs."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from convseq.errors import ConvSeqError, require


def json_in(file: Path) -> dict[str, Any]:
    try:
        return dict(json.loads(file.read_text("utf-8"))) if file.is_file() else {}
    except (ValueError, TypeError) as error:
        raise ConvSeqError(f"{file} is damaged. Copy its folder again.") from error


def attributes(folder: Path) -> dict[str, Any]:
    return json_in(folder / ".zattrs") or dict(json_in(folder / "zarr.json").get("attributes", {}))


def is_array(folder: Path) -> bool:
    return (folder / ".zarray").is_file() or json_in(folder / "zarr.json").get(
        "node_type"
    ) == "array"


def read_array(folder: Path) -> np.ndarray:
    return np.asarray(open_array(folder)[...])


def open_array(folder: Path) -> Any:
    layout = {**json_in(folder / "zarr.json"), "attributes": None}, json_in(folder / ".zarray")
    if "pickle" in json.dumps(layout).lower():
        raise ConvSeqError(
            f"{folder} holds pickled objects, which convseq never loads. Save plain arrays."
        )
    try:
        if layout[1].get("dtype") == "|O" and len(layout[1].get("shape", ())) == 1:
            return _objects(folder, layout[1])
        return require("zarr", "zarr").open_array(str(folder), mode="r")
    except (ValueError, TypeError, KeyError, OSError, RuntimeError, ZeroDivisionError) as error:
        raise ConvSeqError(
            f"The Zarr array {folder} cannot be read ({error}). Copy the store again."
        ) from error


def _objects(folder: Path, layout: dict[str, Any]) -> np.ndarray:
    """A vector of text or JSON in version 2. zarr 3 refuses the fill value that hdmf-zarr gives."""
    numcodecs, parts = require("numcodecs", "zarr"), []
    (length,), (size,) = layout["shape"], layout["chunks"]
    for number in range(-(-length // size)):
        data = (folder / str(number)).read_bytes()
        for codec in filter(None, [layout["compressor"], *layout["filters"][::-1]]):
            data = numcodecs.get_codec(codec).decode(data)
        parts.append(np.asarray(data, object).ravel())
    return np.concatenate([np.empty(0, object), *parts])[:length]
