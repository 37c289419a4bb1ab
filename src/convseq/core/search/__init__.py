"""Finding the chains: proposals, the moves that improve a model, and the time scales."""
