"""Propose, refine, and choose how many sequences at which scale."""
