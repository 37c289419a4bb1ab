"""One host or file format each, imported on use."""
