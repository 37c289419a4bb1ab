"""Sums over spikes, for CPUs and GPUs."""
