"""Ready-made rings."""

from __future__ import annotations

import math
from collections.abc import Mapping
from functools import cache, lru_cache
from typing import Any

from ..errors import InputError, one_of
from .addressing import split
from .drivers import FIELD_SETS, Driver, WienFilter
from .elements import Arc, Element, Solenoid
from .layouts import COSY_KNOBS, COSY_LENGTH, EDM_DESIGNS, cosy_like, edm_layout
from .numbers import checked_flag
from .particle import as_particle
from .setup import Setup

_PROTOTYPE_ENERGIES = {False: 30.0, True: 45.0}  # MeV, by whether the spin is frozen


def cosy(
    *,
    fields: str = "ideal",
    driver: Driver | None = None,
    behind: Mapping[str, str] | None = None,
    optics: bool = False,
    **settings: Any,
) -> Setup:
    """The paper's ring, with deuterons at 970 MeV/c: arc 1, S1, arc 2, S2, Wien filter.

    Parameters
    ----------
    fields : {"ideal", "no-ferrites", "ferrites"}, optional
        The filter's field integrals.
    driver : WienFilter, RFSolenoid or Axion, optional
        Takes the filter's place.
    behind : mapping of str to str, optional
        Moves elements: ``{"S1": "D6"}`` puts S1 behind D6.
    optics : bool, optional
        Give a COSY-like ring with ``orbit="closed"``. It has COSY's length, bends and working
        point in a layout of our own, with the quadrupoles ``Q*``, the monitors ``BPM*``, the
        steerers ``SH*`` and ``SV*``, and the sextupoles ``SX*`` and ``SG*`` and the cavity
        ``CAV``, which are off. Its knobs ``QAF``, ``QAD``, ``QSF`` and ``QSD`` add to the ``k1l``
        of those families, and ``SXF``, ``SXD`` and ``SXG`` to the ``k2l`` of three more.
    **settings
        As for ``Setup.replace``. The dipoles are ``D1`` to ``D24``.

    Returns
    -------
    Setup
        With ``edm_sign="paper"``.

    Examples
    --------
    >>> setup = cosy(edm=1e-20, chi1=0.01)
    >>> round(setup.f_rev, 3), round(setup.replace(chi1=0).spin_tune, 12)
    (750197.935, -0.160977184633)
    """
    electric, magnetic = FIELD_SETS[one_of("fields", fields, FIELD_SETS)]
    if driver is not None and fields != "ideal":
        raise InputError("give fields or driver, not both: a driver has its own fields")
    driver = driver or WienFilter(e_integral=electric, b_integral=magnetic)
    optics = checked_flag("optics", optics)
    if not optics and settings.get("orbit") == "closed" and "elements" not in settings:
        raise InputError("the paper's ring has no focusing: a closed orbit needs cosy(optics=True)")
    if not isinstance(driver, Element):
        raise InputError(f"driver must be an element such as WienFilter, not {driver!r}")
    setup = _cosy(driver, optics)
    if behind:
        setup = setup.replace(elements=_moved(split(setup.elements), behind))
    return setup.replace(**settings)


@lru_cache(maxsize=8)
def _cosy(driver: Element, optics: bool) -> Setup:
    if optics:
        elements = [*cosy_like(driver.length), driver]
    else:
        first, second = (Arc(f"arc{i + 1}", math.pi, count=12, first=12 * i + 1) for i in (0, 1))
        elements = [first, Solenoid("S1"), second, Solenoid("S2"), driver]
    return Setup(
        elements,
        particle="deuteron",
        momentum=970.0,
        circumference=COSY_LENGTH,
        edm_sign="paper",
        orbit="closed" if optics else "fixed",
        knobs=COSY_KNOBS if optics else (),
    )


def edm_ring(design: str, *, frozen: bool = False, **settings: Any) -> Setup:
    """A ring that is built to measure the proton's EDM with frozen spin.

    The layouts are our own. Each is made of FODO cells with the electric bends ``E*``, the
    quadrupoles ``Q*``, the monitors ``BPM*`` and, in each cell, a field region ``F*`` for stray
    fields or electric steering. It is clockwise, has ``orbit="closed"``, and has no RF driver.

    Parameters
    ----------
    design : {"prototype", "electric", "hybrid"}
        The prototype is 100 m long, with four arcs and electric quadrupoles. The other two run at
        the magic momentum: ``"electric"`` is 500 m long and all-electric, and ``"hybrid"`` is
        800 m long, with magnetic quadrupoles in 24 cells.
    frozen : bool, optional
        Add the magnetic bending that freezes the spin at the ring's momentum. Without it the
        prototype is all-electric at 30 MeV, and with it at 45 MeV. The other two need none,
        unless ``momentum`` is given.
    **settings
        As for ``Setup.replace``.

    Returns
    -------
    Setup
        The ring, with protons unless ``particle`` is given.

    Examples
    --------
    >>> round(edm_ring("hybrid").momentum, 4)
    700.7404
    >>> prototype = edm_ring("prototype", frozen=True)
    >>> round(prototype.kinetic_energy, 6), round(prototype["E1.magnetic"], 4)
    (45.0, 0.295)
    """
    ring = _edm_ring(one_of("design", design, EDM_DESIGNS))
    is_frozen = checked_flag("frozen", frozen)
    beam_settings = ("particle", "mass", "charge", "G", "momentum")
    ring = ring.replace(**{name: settings[name] for name in beam_settings if name in settings})
    if "momentum" not in settings and design != "prototype":
        ring = ring.frozen("momentum")
    else:
        if "momentum" not in settings:
            energy = _PROTOTYPE_ENERGIES[is_frozen]
            ring = ring.replace(momentum=math.sqrt(energy * (energy + 2 * ring.particle.mass)))
        ring = ring.frozen("magnetic") if is_frozen else ring
    return ring.replace(**settings)


@cache
def _edm_ring(design: str) -> Setup:
    elements, length = edm_layout(EDM_DESIGNS[design]), EDM_DESIGNS[design].circumference
    about = {"circumference": length, "clockwise": True, "orbit": "closed"}
    return Setup(elements, particle=as_particle("proton"), momentum=1.0, **about)


def with_fields(setup: Setup, fields: str) -> Setup:
    """A copy whose Wien filter has one of the named sets of field integrals."""
    electric, magnetic = FIELD_SETS[one_of("fields", fields, FIELD_SETS)]
    if not isinstance(setup.elements[-1], WienFilter):
        raise InputError("fields are those of a Wien filter, and this ring has another driver")
    return setup.replace(wf_e_integral=electric, wf_b_integral=magnetic)


def _moved(elements: list[Element], behind: Mapping[str, str]) -> list[Element]:
    for name, anchor in behind.items():
        names = [element.name for element in elements]
        moving = elements.pop(names.index(one_of("element", name, names)))
        names.remove(name)
        elements.insert(names.index(one_of("element", anchor, names)) + 1, moving)
    return elements
