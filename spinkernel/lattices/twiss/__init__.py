"""TWISS tables, through which every code's ring becomes a Setup."""
