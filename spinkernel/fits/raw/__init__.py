"""From the slopes or polarisations of fills to resonance strengths."""
