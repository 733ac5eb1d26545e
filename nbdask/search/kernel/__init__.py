"""The compiled kernel that computes the statistic at neighbouring λ values. `scan` explains the method."""
