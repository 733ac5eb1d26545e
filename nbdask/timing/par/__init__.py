"""The parts of the par-file reader: its keys, its lines, and a builder for each part of the timing model."""
