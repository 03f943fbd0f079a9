"""What a described ring does: its closed orbit, its stable axis and its driver's effect."""
