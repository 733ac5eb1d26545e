"""The plan of a semi-coherent search, and how sensitivity and cost change with the coherence time."""
