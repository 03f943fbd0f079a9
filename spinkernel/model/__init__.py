"""The physics: particle, Thomas-BMT, elements, ring, driver and setup."""

from . import on_orbit as on_orbit  # so that a stored setup finds these kinds of element
