"""A digest of everything under a module: each object, attribute and value."""

import hashlib
import json
import re
from collections.abc import Iterator
from typing import Any

import h5py
import numpy as np

from convseq.adapters.nwb.files import text

SEAL_ROW = 1  # of the parameters
# These differ between two writes of one result, by the file that takes it or by chance.
_VARYING = {"object_id": r"[0-9a-f-]{36}", "namespace": "core|hdmf-common"}


def seal_of(module: h5py.Group) -> str:
    return hashlib.sha256(json.dumps(inventory(module), sort_keys=True).encode()).hexdigest()


def inventory(module: h5py.Group) -> dict[str, str]:
    """What is at each path, and at each path@attribute. The seal's own cell is left out."""

    def describe(value: Any) -> str:
        if isinstance(value, h5py.Reference):
            pointee = module.file[value].name
            return pointee if pointee.startswith(f"{module.name}/") else "outside"
        if (array := np.asarray(value)).dtype.kind in "biuf":
            return f"{array.dtype.str} {array.shape} {hashlib.sha256(array.tobytes()).hexdigest()}"
        return json.dumps([text(cell) for cell in array.ravel()])

    found = {}
    for path, link, item in [("", None, module), *links_in(module)]:
        found[path] = type(link if item is None else item).__name__
        if isinstance(item, h5py.Dataset):
            sealed = path.endswith("_parameters/value")
            found[path] = describe(np.delete(item[()], SEAL_ROW) if sealed else item[()])
        for key, value in () if item is None else item.attrs.items():
            varying = key in _VARYING and re.fullmatch(_VARYING[key], text(value))
            found[f"{path}@{key}"] = "" if varying else describe(value)
    return found


def links_in(group: h5py.Group, skipped: Any = None) -> Iterator[tuple[str, Any, Any]]:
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
