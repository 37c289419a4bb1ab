"""The method itself. It works in bins, and knows nothing of files, clocks or hosts."""
