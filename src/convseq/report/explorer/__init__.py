"""The explorer: a raster of the whole session that runs in the browser."""
