"""The numbers and data figures of the paper, recomputed through the public interface alone.

The paper is F. Rathmann, N. N. Nikolaev and J. Slim, "Spin dynamics investigations for the EDM
experiment at COSY", arXiv:1908.00350.
"""

import math

import spinkernel as sk

from . import buildup, resonance, ring, solenoids, strengths
from .section import Section

_TOPICS = {
    "Beam and ring": ring.kinematics,
    "Idle precession": ring.idle_precession,
    "The Wien filter": ring.wien_filter,
    "Driven oscillations": resonance.driven_oscillations,
    "Width of the resonance": resonance.width,
    "Vertical build-up": buildup.vertical_buildup,
    "Slopes and phases": buildup.slopes_and_phases,
    "A very large EDM": buildup.large_edm,
    "Running spin tune": buildup.running_tune,
    "Spin tune with solenoids": solenoids.tune_shift,
    "Stable axis with solenoids": solenoids.stable_axis,
    "Nine resonance strengths": strengths.nine_strengths,
    "Strength and RF phase": strengths.against_rf_phase,
    "The map": strengths.edm_map,
}


def reproduce(base: sk.Setup) -> list[Section]:
    """Every section, computed from ``base``, which for the paper is ``cosy()``."""
    sections = [Section(title) for title in _TOPICS]
    for section in sections:
        try:
            _TOPICS[section.title](base.replace(edm=1e-20), section)
        except sk.InputError as refusal:  # a failure of the reproduction, not of the user's input
            section.check("", f"the rest of this section ({refusal})", "0", math.nan)
    return sections
