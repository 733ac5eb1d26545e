"""From a par file to a phase model (Astone et al. 2014, Sec. III), with a module for each effect."""
