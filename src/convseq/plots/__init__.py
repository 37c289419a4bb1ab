"""Figures. Each takes the axes to draw on and returns them; showing and saving are left to you."""

from convseq.plots.behaviour import behaviour_at_phase, event_labels, session
from convseq.plots.mazes import routes, splitter_rates
from convseq.plots.overview import overview, sorted_rasters
from convseq.plots.rasters import gallery, raster, response
from convseq.plots.statistics import event_rate, event_speed, loss, null, replay_share
from convseq.plots.templates import phase_average, sorted_filter, triggered_average

__all__ = [
    "behaviour_at_phase",
    "event_labels",
    "event_rate",
    "event_speed",
    "gallery",
    "loss",
    "null",
    "overview",
    "phase_average",
    "raster",
    "replay_share",
    "response",
    "routes",
    "session",
    "sorted_filter",
    "sorted_rasters",
    "splitter_rates",
    "triggered_average",
]
