"""Independent judges: slow, literal, and sharing no code with the package."""
