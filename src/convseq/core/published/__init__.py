"""The paper's method: filters, loss, optimiser and threshold."""
