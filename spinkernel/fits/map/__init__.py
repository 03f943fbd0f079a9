"""From a map of resonance strengths to the stable axis and the EDM."""
