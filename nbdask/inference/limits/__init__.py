"""Upper limits from injections into the data's projections (Astone et al. (2014), Secs. VII, VIII)."""
