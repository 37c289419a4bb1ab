"""Plain data: spikes, rasters and results, with their helpers."""
