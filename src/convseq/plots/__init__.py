"""Figures. Each takes the axes to draw on and returns them; showing and saving are left to you."""

from convseq.plots.answers import (
    calibration_curves,
    conditions,
    differences,
    latencies,
    order_correlations,
    replay_paths,
    transitions,
)
from convseq.plots.behaviour import behaviour_at_phase, event_labels, session
from convseq.plots.mazes import routes, splitter_rates
from convseq.plots.overview import overview, sorted_rasters
from convseq.plots.rasters import gallery, raster, response
from convseq.plots.statistics import event_rate, event_speed, loss, null, replay_share
from convseq.plots.templates import phase_average, sorted_filter, triggered_average

__all__ = [
    "behaviour_at_phase",
    "calibration_curves",
    "conditions",
    "differences",
    "event_labels",
    "event_rate",
    "event_speed",
    "gallery",
    "latencies",
    "loss",
    "null",
    "order_correlations",
    "overview",
    "phase_average",
    "raster",
    "replay_paths",
    "replay_share",
    "response",
    "routes",
    "session",
    "sorted_filter",
    "sorted_rasters",
    "splitter_rates",
    "transitions",
    "triggered_average",
]
