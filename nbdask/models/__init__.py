"""The signal models. Each has a folder, and a line in `table.MODELS`."""
