"""The signal model (paper II): polarisation, detector response and what an amplitude says of the star."""
