"""The detection statistics, and their distributions (Astone et al. 2014, Secs. IV, V)."""
