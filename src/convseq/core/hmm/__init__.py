"""The hidden Markov model: its parameters, inference and EM."""
