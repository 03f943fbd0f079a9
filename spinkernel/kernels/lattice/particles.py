"""The rows of a particle, or of a vector of them, on its way through a turn.

Between cavities δ is constant. So a particle carries its slopes px/(1 + δ) and py/(1 + δ), and sees
every field weakened by its own momentum. ζ is brought up to date from ``PATH`` where it is needed.
"""

from ..maths import Quaternion
from ..runtime.kernel import inlined, subroutine
from ..runtime.simd import Rows, Vector, fma, sqrt, where_positive
from . import stages as col
from .spin_rules import Point, Spinning

X, SLOPE_X, Y, SLOPE_Y, ZETA, DELTA = range(6)
ROTATION = 6  # four: the spin's quaternion so far, which is normalised only at the end of a turn
REACH = 10  # the largest square of its slope, or of its offset over a bend's radius
SHAPE_TERM = 11  # the part of its precession that depends on the shape of soft ends
SLOWING = 12  # the part of its path, counted in time, that an electric potential adds in bends
PATH = 13  # m beyond the design path, counted in time at the speed outside all fields
STATE = 14  # the rows so far are all that a stage changes

BEFORE = 14  # four: the orbit where it entered the magnet or the slice
FORWARD = 18  # within a dipole: its direction's part across a face, less the design's

# These follow from δ. A shortfall is 1 minus the factor on a field, with all its digits.
WEAKENING, SHORTFALL, PRECESSION, DIPOLE = range(19, 23)
GAMMA, BETA, E_SHORTFALL, LAG = range(23, 27)  # LAG is β0/β − 1

FLOWS = 27  # the present stage's coefficients for its δ, in the order of `coefficients`
# Eight: the orbit at the two Gauss nodes of a slice. For the spin in a bend, they hold the height,
# the pitch, the heading and the face's tangent at each end.
NODES = 59
AT_FACES = 67  # six: the spin's rotation vectors there
KEPT, KEPT_ROWS = 73, FORWARD + 1  # a copy of the first rows, for the lanes that sit out a step
SPARE = KEPT + KEPT_ROWS  # the same again, for a step within such a step
SIZE = SPARE + KEPT_ROWS  # odd, so that a row's copies fall into different sets of the cache


@inlined
def load(rows: Rows) -> Point:
    return rows[0], rows[1], rows[2], rows[3]


@inlined
def store(rows: Rows, values: Point | Quaternion) -> None:
    rows[0], rows[1], rows[2], rows[3] = values


@inlined
def spinning(particle: Rows, beam: Rows) -> Spinning:
    return Spinning(beam[col.ANOMALY], particle[PRECESSION], particle[DIPOLE])


@subroutine
def take_momentum(particle: Rows, beam: Rows) -> None:
    """Fill in the rows that follow from δ."""
    delta, design_beta = particle[DELTA], beam[col.BETA]
    weakening, squared = 1.0 / (1.0 + delta), delta * (2.0 + delta)
    gain = design_beta * design_beta * squared
    gain = gain / (1.0 + sqrt(1.0 + gain))  # of the energy
    gamma = particle[GAMMA] = fma(beam[col.GAMMA], gain, beam[col.GAMMA])
    particle[WEAKENING], particle[SHORTFALL] = weakening, delta * weakening
    particle[E_SHORTFALL] = (squared - gain) * weakening * weakening
    particle[LAG] = (gain - delta) * weakening
    particle[BETA] = design_beta / (1.0 + particle[LAG])
    particle[PRECESSION] = beam[col.ANOMALY] * gamma
    particle[DIPOLE] = 0.5 * beam[col.ETA] * gamma * particle[BETA]


@subroutine
def launch(particle: Rows, start: Rows, beam: Rows) -> None:
    """From the six coordinates of ``start``, with no rotation of the spin yet."""
    for row in range(STATE):
        particle[row] = start[row] if row < ROTATION else 0.0 * beam[col.GAMMA]
    particle[ROTATION] = 1.0
    take_momentum(particle, beam)


@inlined
def zeta_after(particle: Rows, distance: Vector) -> Vector:
    """ζ, so many metres of the design path after it was last brought up to date."""
    path = particle[PATH]
    return particle[ZETA] - fma(particle[LAG], distance + path, path)


@subroutine
def keep(particles: Rows, count: int, where: int) -> None:
    """``where`` is ``KEPT`` or ``SPARE``."""
    for at in range(0, SIZE * count, SIZE):
        for row in range(at, at + KEPT_ROWS):
            particles[where + row] = particles[row]


@subroutine
def undo_unless(taken: Vector, particles: Rows, count: int, where: int) -> None:
    """Back to what was kept, in the lanes where ``taken`` is not positive."""
    for at in range(0, SIZE * count, SIZE):
        for row in range(at, at + KEPT_ROWS):
            particles[row] = where_positive(taken, particles[row], particles[where + row])
