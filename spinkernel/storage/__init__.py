"""Saving and loading results in our own formats."""
