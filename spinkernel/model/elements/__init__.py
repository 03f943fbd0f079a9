"""The static elements of a ring, a file a family.

Importing a family here is what lets a stored setup find its kinds.
"""

from . import on_orbit as on_orbit
from .base import Drift as Drift
from .base import Element as Element
from .base import Monitor as Monitor
from .base import SpinRotation as SpinRotation
from .bends import Arc as Arc
from .bends import Dipole as Dipole
from .bends import ElectricBend as ElectricBend
from .cavity import Cavity as Cavity
from .fields import FieldRegion as FieldRegion
from .fields import Solenoid as Solenoid
from .multipoles import ElectricQuadrupole as ElectricQuadrupole
from .multipoles import Quadrupole as Quadrupole
from .multipoles import Sextupole as Sextupole
from .multipoles import Steerer as Steerer
