"""NWB: reading spikes, the layout of results, and writing them safely."""
