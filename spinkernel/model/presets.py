"""Ready-made rings."""

import math
from collections.abc import Mapping
from typing import Any

from ..errors import InputError, one_of
from .drivers import FIELD_SETS, Driver, WienFilter
from .elements import Arc, Element, Solenoid
from .particle import as_particle
from .setup import Setup


def cosy(
    *,
    fields: str = "ideal",
    driver: Driver | None = None,
    behind: Mapping[str, str] | None = None,
    **settings: Any,
) -> Setup:
    """The paper's ring, with deuterons at 970 MeV/c: arc 1, S1, arc 2, S2, Wien filter.

    ``settings`` are those of ``Setup.replace``; the dipoles are ``D1`` to ``D24``. ``fields``
    picks the filter's field integrals: ``"ideal"``, ``"no-ferrites"`` or ``"ferrites"``.
    ``driver`` takes the filter's place, and ``behind={"S1": "D6"}`` moves S1 behind D6.

    >>> setup = cosy(edm=1e-20, chi1=0.01)
    >>> round(setup.f_rev, 3), round(setup.replace(chi1=0).spin_tune, 12)
    (750197.935, -0.160977184633)
    """
    electric, magnetic = FIELD_SETS[one_of("fields", fields, FIELD_SETS)]
    if driver is not None and fields != "ideal":
        raise InputError("give fields or driver, not both: a driver has its own fields")
    elements = [
        Arc("arc1", math.pi, count=12, first=1),
        Solenoid("S1"),
        Arc("arc2", math.pi, count=12, first=13),
        Solenoid("S2"),
        driver or WienFilter(e_integral=electric, b_integral=magnetic),
    ]
    deuteron = as_particle("deuteron")
    setup = Setup(
        elements, particle=deuteron, momentum=970.0, circumference=183.572, edm_sign="paper"
    )
    if behind:
        setup = setup.replace(elements=_moved(list(setup.split_arcs().elements), behind))
    return setup.replace(**settings)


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
