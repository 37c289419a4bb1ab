"""What a sequence and the background are, and how events align to them."""
