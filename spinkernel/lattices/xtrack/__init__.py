"""xtrack's lines, and the rows of its tables."""
