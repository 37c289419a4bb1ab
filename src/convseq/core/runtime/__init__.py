"""The device, threads, progress and compiled loops."""
