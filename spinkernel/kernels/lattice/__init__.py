"""The orbit and the spin through the elements of a ring."""
