"""Upper limits (paper VII and VIII), by injections into the data's own projections."""
