"""The momentum, or the share of magnetic bending, at which the spin follows the velocity.

The design's spin tune is Gγ − (1 + G)·e / γ, where e is the share that electric fields bend.
"""

import math

from ...errors import InputError
from ..description import Description, beam, static
from ..elements import ElectricBend


def freezing_settings(setup: Description, by: str) -> dict[str, float]:
    """The settings that make that tune 0."""
    G, who = setup.particle.G, f"a {setup.particle.name or 'particle'}"
    bends = [element for element in setup.elements if isinstance(element, ElectricBend)]
    whole = math.fsum(element.bend(beam(setup)) for element in static(setup))
    reachable = math.fsum(bend.angle for bend in bends)
    if not reachable or not whole:
        raise InputError("magnets alone cannot freeze a spin: this ring has no ElectricBend")
    if by == "magnetic":
        if G == -1:
            raise InputError(f"no electric field freezes {who} with G = -1")
        share = 1 - G * beam(setup).gamma ** 2 / (1 + G) * (whole / reachable)
        return {f"{bend.name}.magnetic": share for bend in bends}
    magnetic = 1 - math.fsum(bend.angle * (1 - bend.magnetic) for bend in bends) / whole
    if not G or (squared := (1 - magnetic * (1 + G)) / G) <= 0:
        raise InputError(
            f"no momentum freezes {who} with G = {G:.6g} in a ring where magnetic fields do "
            f"{magnetic + 0.0:.4g} of the bending: use frozen(by='magnetic')"
        )
    return {"momentum": setup.particle.mass * math.sqrt(squared)}
