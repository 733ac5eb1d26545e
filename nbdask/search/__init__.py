"""The grid of templates, and the tasks that scan it (Astone et al. (2014), Secs. III, VI)."""
