"""Every figure and number of Astone et al. 2014, from nbdask's public interface."""
