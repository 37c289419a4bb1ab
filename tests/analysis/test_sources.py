"""A result that meets its source again reads it as the fit did."""

import shutil

import numpy as np
import pandas as pd
import pytest
from helpers import as_rows, blank, saved, with_units
from pynwb.misc import Units

import convseq
from convseq import ConvSeqWarning, apply_sequences, label_spikes, load_spikes, plots


@pytest.mark.filterwarnings("error::convseq.ConvSeqWarning")
def test_the_fits_options_are_used_wherever_it_meets_its_source(run, trains, tmp_path):
    pd.DataFrame(as_rows(trains, 1000)).to_csv("ms.csv", index=False)
    sentence = "30 units from column 'unit'; times from 'time', in ms"
    assert sentence in run("info ms.csv --time-unit ms")[1]
    assert sentence in run("detect ms.csv --time-unit ms --window 0.4")[1]
    fit = convseq.read_nwb("ms.convseq.nwb")
    assert fit.parameters["source"]["reading"] == sentence and len(fit.events) > 35
    assert run("apply ms.convseq.nwb ms.csv")[::2] == (0, "")
    assert convseq.read_nwb("ms.convseq.nwb", "convseq_applied").events.equals(fit.events)
    shutil.copy("ms.csv", "copy.csv")
    pd.DataFrame(as_rows(trains)).to_csv("seconds.csv", index=False)
    for source in ("ms.csv", "copy.csv", "seconds.csv"):
        assert len(apply_sequences(fit, source).events) == len(fit.events)
        assert label_spikes(fit, source)["time"].max() < 60
    page = convseq.write_report(fit, "page.html", source="copy.csv").read_text()
    assert "times from &#x27;time&#x27;, in ms" in page and "average event in phase" in page


def test_options_are_kept_for_objects_and_named_for_other_sources(trains, other_trains):
    source = [train * 1000 for train in trains]
    fit = convseq.detect_sequences(load_spikes(source, time_unit="ms"), window=0.4)
    assert apply_sequences(fit, source).events.equals(fit.events)
    with pytest.warns(ConvSeqWarning, match="read with time_unit='ms', and these were not"):
        apply_sequences(fit, [train * 1000 for train in other_trains], epochs=[[0, 900]])


def test_another_table_of_the_file_is_another_sorting(run, trains, other_trains, tmp_path):
    nwbfile = blank()
    module = nwbfile.create_processing_module("ecephys", "")
    module.add([with_units(Units(name="a"), trains), with_units(Units(name="b"), other_trains)])
    path = saved(nwbfile, tmp_path / "x.nwb")
    assert run("detect x.nwb --table a --window 0.4")[0] == 0
    fit, other = convseq.read_nwb("x.convseq.nwb"), load_spikes(path, table="b")
    assert np.array_equal(apply_sequences(fit, path).events, fit.events)
    assert "these spikes are from /ecephys/b" in run("apply x.convseq.nwb x.nwb --table b")[2]
    for meet in (apply_sequences, plots.raster):
        with pytest.warns(ConvSeqWarning, match="sorted together"):
            meet(fit, other)
