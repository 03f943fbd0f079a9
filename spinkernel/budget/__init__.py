"""Ranking tolerances by what they fake."""
