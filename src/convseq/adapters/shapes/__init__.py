"""The shapes that spikes come in, whatever holds them."""
