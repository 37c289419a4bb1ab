"""The jobs that users call: detect, apply and label."""
