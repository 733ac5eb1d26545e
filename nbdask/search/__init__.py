"""The (frequency, λ) grid and its statistic (paper IV, VII): kernel, slow reference, task graph, store."""
