"""What a ring is: particle, elements, drivers, closed orbit, setup and presets."""
