"""From a par file to the pulsar's clock (paper III), with a module for each physical effect."""
