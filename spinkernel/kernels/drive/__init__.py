"""The spin under the RF driver, once a ring is reduced to a precession and a kick."""
