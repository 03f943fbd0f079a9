"""Many particles: bunches, fills and polarimeter counts."""
