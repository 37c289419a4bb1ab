"""The questions that follow a list of sequences. Each is answered from a result's tables."""
