"""A signal that keeps its phase and its amplitude through all the data (Astone et al. 2014)."""
