"""Rough sets of events from which new chains start."""
