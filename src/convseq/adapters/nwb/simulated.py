"""Simulated spikes as an NWB file."""

import io
import uuid
from datetime import UTC, datetime
from pathlib import Path

import h5py
import numpy as np
from hdmf.common import VectorData, VectorIndex

from convseq.data.spikes import Spikes, behaviour_of
from convseq.system import transaction
from convseq.system.libraries import import_pynwb


def save_recording(spikes: Spikes, path: Path) -> None:
    """Write a new file with a Units table, the behaviour, and the other named epochs as tags."""
    pynwb = import_pynwb()
    nwbfile = pynwb.NWBFile("Spikes simulated by convseq.", str(uuid.uuid4()), datetime.now(UTC))
    every, counts = np.concatenate(spikes.times), np.cumsum(list(map(len, spikes.times)))
    times = VectorData(name="spike_times", description="Spike times in seconds.", data=every)
    ends = VectorIndex(name="spike_times_index", data=counts.astype(np.uint64), target=times)
    about = {"name": "units", "description": "Simulated units."}
    nwbfile.units = pynwb.misc.Units(**about, id=spikes.unit_ids.tolist(), columns=[times, ends])
    behaviour = behaviour_of(spikes)
    for tag, rows in spikes.named_epochs.items():
        for start, stop in () if tag in behaviour.tables else rows:
            nwbfile.add_epoch(start, stop, [tag])
    if (trials := behaviour.tables.get("trials")) is not None:
        nwbfile.trials = pynwb.epoch.TimeIntervals.from_dataframe(trials, "trials")
    for label, (seconds, values) in behaviour.signals.items():
        name, _, unit = label.removesuffix(")").partition(" (")
        about = {"name": name, "unit": unit, "reference_frame": "The start of the maze."}
        series = pynwb.behavior.SpatialSeries(**about, data=values, timestamps=seconds)
        nwbfile.add_acquisition(series)
    content = io.BytesIO()
    with h5py.File(content, "w") as file, pynwb.NWBHDF5IO(file=file, mode="w") as writer:
        writer.write(nwbfile)
    transaction.create(path, content.getvalue())
