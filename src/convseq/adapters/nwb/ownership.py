"""Whether a module is all convseq's own work, with nothing else in the file that depends on it."""

import hashlib
import io
import re
from collections.abc import Iterator
from typing import Any

import h5py
import numpy as np

from convseq.adapters.nwb.files import UNREADABLE
from convseq.adapters.nwb.graft import stage
from convseq.adapters.nwb.layout import header_of, is_result, read_module
from convseq.adapters.nwb.seal import inventory, links_in, seal_of
from convseq.data.upgrades import digest
from convseq.errors import ConvSeqError, listing

# Earlier formats have fewer columns and other parameters, and round the responses' clock otherwise.
_BY_FORMAT = re.compile(r".*(@colnames|_parameters/(id|parameter|value)|/starting_time(@rate)?)")
_FIRST_Q_VALUE = '["Lowest false discovery rate at which the event is kept."]'


def objection(file: h5py.File, name: str) -> str | None:
    """Why the module of this name must not be replaced, or None."""
    link = file["processing"].get(name, getlink=True)
    if not isinstance(link, h5py.HardLink) or not is_result(module := file["processing"][name]):
        return "is not a convseq result"
    try:
        if (header := header_of(module)).get("seal") != seal_of(module):
            # Formats 1 and 2 have no seal, so they are held against a fresh copy.
            result, unit = read_module(module), module.get(f"{name}_units/unit")
            with h5py.File(io.BytesIO(stage(result, name, unit and unit[()])), "r") as fresh:
                expected = inventory(fresh["processing"][name])
            if changed := _changed(inventory(module), expected):
                return f"was edited after convseq wrote it, at {listing(changed, 4)}"
            version = header["format_version"]
            if "seal" in header or (version > 1 and header["digest"] != digest(result)):
                return "was edited after convseq wrote it"
    except (ConvSeqError, *UNREADABLE):
        return "was edited, or comes from a later convseq"
    if users := list(_dependants(file, module)):
        return f"is referred to by {listing(users)}"
    return None


def _changed(found: dict[str, str], expected: dict[str, str]) -> list[str]:
    """What was added, altered, or taken from an object that is still there."""
    paths = [*found, *(key for key in expected if key.partition("@")[0] in found)]
    return sorted(
        path
        for path in set(paths)
        if found.get(path) not in (expected.get(path), _FIRST_Q_VALUE)
        and not (path in expected and _BY_FORMAT.fullmatch(path))
    )


def _dependants(file: h5py.File, module: h5py.Group) -> Iterator[str]:
    """What else in the file links or refers to the module, or to a part of it."""
    inside = {module.id, *(item.id for _, _, item in links_in(module) if item is not None)}
    for path, link, item in [("", None, file), *links_in(file, module.name.lstrip("/"))]:
        if isinstance(link, h5py.SoftLink):
            item = file.get(path)
        if item is None:
            continue
        if item.id in inside or any(_points_into(file, own, inside) for own in _references(item)):
            yield f"/{path}"


def _references(item: Any) -> Iterator[Any]:
    holders = [(item.attrs.get_id(key).dtype, item.attrs, key) for key in item.attrs]
    if isinstance(item, h5py.Dataset):
        holders.append((item.dtype, item, ()))
    for dtype, holder, key in holders:
        for field in dtype.names or [None]:
            if h5py.check_ref_dtype(dtype[field] if field else dtype):
                yield from np.ravel(holder[key][field] if field else holder[key])


def _points_into(file: h5py.File, reference: Any, inside: set[Any]) -> bool:
    try:
        return bool(reference) and file[reference].id in inside
    except (KeyError, ValueError):  # it points nowhere already
        return False


def state_in_memory(module: Any) -> list[Any]:
    """All that a pynwb module holds, in a form that can be compared."""
    state: list[Any] = []
    for part in module.all_children():
        data: Any = getattr(part, "data", None)
        data = np.asarray(data.data if hasattr(data, "get_io_params") else data)
        plain = {k: v for k, v in part.fields.items() if isinstance(v, (str, float))}
        values = data.tolist() if data.dtype == object else hashlib.sha256(data.tobytes()).digest()
        state.append((part.name, plain, values))
    return state


def objection_in_memory(nwbfile: Any, module: Any) -> str | None:
    """The same for a module of an open NWBFile."""
    if module.container_source is not None:
        return "is on disk, where pynwb cannot replace it (close the file and pass its path)"
    if getattr(module, "convseq_state", None) != state_in_memory(module):
        return "is not a convseq result, or was edited"
    parts = list(module.data_interfaces.values())
    users = [c.name for c in nwbfile.all_children() for p in parts if getattr(c, "table", 0) is p]
    return f"is referred to by {listing(users)}" if users else None
