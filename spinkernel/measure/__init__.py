"""The measurements: what a user asks of a setup."""
