"""Tables of spike times, as text or as DataFrames."""
