"""The physics: particle, Thomas-BMT, elements, ring, driver and setup."""
