"""Upper limits and sensitivity estimates (Astone et al. (2014), Secs. VII, VIII)."""
