"""The signal model of Astone et al. (2014), Sec. II: polarisation, detector response and emission."""
