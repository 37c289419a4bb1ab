"""Whether a module is all convseq's own work, with nothing else in the file that depends on it."""

import io
from collections.abc import Iterator
from typing import Any

import h5py
import numpy as np

from convseq.adapters.nwb.graft import stage
from convseq.adapters.nwb.layout import is_result, read_module, was_edited
from convseq.errors import ConvSeqError, listing

_LINK_PARTS = ("unit", "timestamps", "starting_time")  # which depend on the file and the release


def objection(file: h5py.File, name: str) -> str | None:
    """Why the module of this name must not be replaced, or None."""
    link = file["processing"].get(name, getlink=True)
    if not isinstance(link, h5py.HardLink) or not is_result(module := file["processing"][name]):
        return "is not a convseq result"
    try:
        result = read_module(module)
    except (ConvSeqError, KeyError, ValueError, IndexError, TypeError, AttributeError, OSError):
        return "was edited, or comes from a later convseq"
    with h5py.File(io.BytesIO(stage(result, name)), "r") as fresh:
        expected = dict(_contents(fresh["processing"][name]))
    foreign = [
        path
        for path, _ in _contents(module)
        if path not in expected and path.rsplit("/")[-1] not in _LINK_PARTS
    ]
    foreign += [
        f"{path}@{key}"
        for path, keys in _contents(module)
        for key in keys - expected.get(path, keys)
    ]
    if foreign:
        return f"holds {listing(foreign)}, which convseq did not write"
    if was_edited(module, result):
        return "was edited after convseq wrote it"
    if users := list(_dependants(file, module)):
        return f"is referred to by {listing(users)}"
    return None


def _links(group: h5py.Group, skipped: Any = None) -> Iterator[tuple[str, Any, Any]]:
    """Every link below a group, with its path from there, and its object if it is a hard one."""
    pending, seen = [("", group)], {group.id}
    while pending:
        prefix, parent = pending.pop()
        for key in parent:
            link = parent.get(key, getlink=True)
            item = parent[key] if isinstance(link, h5py.HardLink) else None
            if f"{prefix}{key}" != skipped:
                yield f"{prefix}{key}", link, item
                if isinstance(item, h5py.Group) and item.id not in seen:
                    seen.add(item.id)
                    pending.append((f"{prefix}{key}/", item))


def _contents(module: h5py.Group) -> Iterator[tuple[str, set[str]]]:
    """The path and the attributes' names of everything in a module."""
    yield "", set(module.attrs)
    for path, _, item in _links(module):
        yield path, set() if item is None else set(item.attrs)


def _dependants(file: h5py.File, module: h5py.Group) -> Iterator[str]:
    """What else in the file links or refers to the module, or to a part of it."""
    inside = {module.id, *(item.id for _, _, item in _links(module) if item is not None)}
    for path, link, item in [("", None, file), *_links(file, module.name.lstrip("/"))]:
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


def objection_in_memory(nwbfile: Any, module: Any, own_columns: set[str]) -> str | None:
    """The same for a module of an open NWBFile."""
    if f"{module.name}_parameters" not in module.data_interfaces:
        return "is not a convseq result"
    if module.container_source is not None:
        return "is on disk, where pynwb cannot replace it (close the file and pass its path)"
    parts = list(module.data_interfaces.values())
    foreign = [part.name for part in parts if not part.name.startswith(f"{module.name}_")]
    foreign += [c for part in parts for c in getattr(part, "colnames", ()) if c not in own_columns]
    if foreign:
        return f"holds {listing(foreign)}, which convseq did not write"
    users = [
        c.name
        for c in nwbfile.all_children()
        if any(getattr(c, "table", None) is part for part in parts)
    ]
    return f"is referred to by {listing(users)}" if users else None
