"""Scoring and testing bursts for compressed sweeps along a sequence."""
