"""Recordings with known sequences, and scores for what a method finds in them."""

from convseq.simulate.experiments import EXPERIMENTS, accuracy_grid, experiment, one_sequence_grid
from convseq.simulate.metrics import roc_auc, score, score_peaks
from convseq.simulate.recordings import Planted, Simulation, maze, plant, run_and_replay, t_maze
from convseq.simulate.session import maze_session

__all__ = [
    "EXPERIMENTS",
    "Planted",
    "Simulation",
    "accuracy_grid",
    "experiment",
    "maze",
    "maze_session",
    "one_sequence_grid",
    "plant",
    "roc_auc",
    "run_and_replay",
    "score",
    "score_peaks",
    "t_maze",
]
