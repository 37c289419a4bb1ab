"""One module for each claim: sequence, order, member and event."""
