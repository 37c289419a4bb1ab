"""Changes to the set of chains, each judged by held-out likelihood."""
