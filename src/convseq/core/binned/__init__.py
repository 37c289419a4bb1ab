"""Binned spikes: their counts in steps, and the samples and folds of time."""
