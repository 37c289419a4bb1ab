"""Add a module to a file without pynwb opening it, since pynwb rewrites parts of older files."""

import io
import json
import uuid
import warnings
from datetime import UTC, datetime
from typing import Any

import h5py
import numpy as np

from convseq.adapters.nwb.files import SUBJECT, text
from convseq.adapters.nwb.layout import build_module
from convseq.adapters.nwb.seal import SEAL_ROW, seal_of
from convseq.data.result import Result
from convseq.data.session import moment
from convseq.system.libraries import import_pynwb

_STUB = "/analysis/stub"
_DESCRIPTION = "Spike sequences found by convseq."


def stage(result: Result, name: str, rows: np.ndarray | None = None) -> bytes:
    """A whole NWB file with the result. With `rows`, its units point into a stand-in table."""
    pynwb, source = import_pynwb(), result.parameters["source"]
    start, stub = moment(source.get("session_start_time")) or datetime.now(UTC), None
    subject = {key: own for key, own in source.get("subject", {}).items() if key in SUBJECT}
    # hdmf warns of its own internals, which a user can do nothing about.
    with warnings.catch_warnings(action="ignore"):
        born = moment(subject.pop("date_of_birth", None))
        nwbfile = pynwb.NWBFile(
            session_description=_DESCRIPTION,
            identifier=str(uuid.uuid4()),
            session_start_time=start,
            timestamps_reference_time=moment(source.get("timestamps_reference_time")) or start,
            subject=pynwb.file.Subject(**subject, date_of_birth=born) if subject else None,
        )
        if rows is not None:
            stub = pynwb.core.DynamicTable(
                name="stub", description="-", id=np.arange(rows.max() + 1)
            )
            nwbfile.add_analysis(stub)
        nwbfile.add_processing_module(build_module(result, name, stub, rows))
        content = io.BytesIO()
        with h5py.File(content, "w") as file, pynwb.NWBHDF5IO(file=file, mode="w") as writer:
            writer.write(nwbfile, cache_spec=rows is None)
            module = file["processing"][name]
            module[f"{name}_parameters/value"][SEAL_ROW] = json.dumps(seal_of(module))
    return content.getvalue()


def is_standalone(file: h5py.File) -> bool:
    return "session_description" in file and text(file["session_description"][()]) == _DESCRIPTION


def _wants_ascii_names(specifications: Any) -> bool:
    """Whether the file's own schema is an early one, in which column names must be ASCII."""
    schemas = [
        text(version[part][()])
        for namespace in specifications.values()
        for version in namespace.values()
        for part in ("table", "nwb.base")
        if part in version
    ]
    return any('"colnames"' in schema and '"ascii"' in schema for schema in schemas)


def graft(staged: bytes, name: str, target: h5py.File, table: str | None) -> None:
    """Copy the staged module into the target, with its stand-in replaced by `table`."""
    # Before hdmf-common was split off, the table types belonged to the core namespace.
    specifications = target.get("specifications", {})
    core_only = "core" in specifications and "hdmf-common" not in specifications
    ascii_names = _wants_ascii_names(specifications)
    processing = target.require_group("processing")
    with h5py.File(io.BytesIO(staged), "r") as source:
        module = source["processing"][name]
        # Copied under a spare name first, so the old result's space is not overwritten in place.
        spare = f"{name}-{uuid.uuid4().hex}"
        source.copy(module, processing, spare)
        if name in processing:
            del processing[name]
        processing.move(spare, name)

        def repair(path: str, original: Any) -> None:
            copy = processing[name][path]
            for key, value in original.attrs.items():
                if isinstance(value, h5py.Reference):
                    pointee = source[value].name
                    copy.attrs[key] = target[table if pointee == _STUB else pointee].ref
            if ascii_names and "colnames" in original.attrs:
                copy.attrs["colnames"] = np.array(list(original.attrs["colnames"]), dtype="S")
            if core_only and "namespace" in original.attrs:
                copy.attrs["namespace"] = "core"

        module.visititems(repair)
