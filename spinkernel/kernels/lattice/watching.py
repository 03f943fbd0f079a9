"""What is noted of the particles during a turn, besides carrying them."""

from ..runtime.kernel import inlined, subroutine
from ..runtime.simd import Rows, Vector, fma, larger, where_positive
from . import coefficients as coef
from . import findings as found
from . import particles as own
from . import stages as col
from . import workspace as space
from .particles import load, store, zeta_after
from .spin import unit_rotation
from .workspace import FOUND

_ROUNDING = 2.0**-49  # the relative error of a rotation
QUADRATURE = 2e-6  # and that of the spin's integral over an electric slice
_ON_THE_ORBIT = 1e-15  # m: nearer than this, a neighbour has not yet crossed it


@inlined
def watch_size(work: Rows, orbit: Rows, curvature: Vector, taken: Vector) -> None:
    """How large the orbit is, and the small quantity that the maps are expanded in."""
    # Once one plane has run away it drags the other along, which would hide the cause.
    reach = work + (FOUND + found.REACH)
    counts = where_positive(reach[0] + reach[1] - 1.0, 0.0, taken)
    for plane in range(2):
        offset, slope = abs(orbit[2 * plane]), abs(orbit[2 * plane + 1])
        size = larger(work[space.SIZE], larger(offset, slope))
        work[space.SIZE] = where_positive(taken, size, work[space.SIZE])
        furthest = larger(reach[plane], larger(abs(curvature) * offset, slope))
        reach[plane] = where_positive(counts, furthest, reach[plane])


@subroutine
def count_crossings(
    work: Rows, particles: Rows, stage: Rows, is_moved: bool, taken: Vector
) -> None:
    """Each plane's free oscillation passes 0 once in half a betatron period."""
    for plane in range(2):
        neighbour = particles + own.SIZE * (1 + plane)
        x, y = neighbour[own.X] - particles[own.X], neighbour[own.Y] - particles[own.Y]
        offset = y if plane else x
        if is_moved:
            offset = fma(stage[coef.LEAVE + 3 * plane], x, stage[coef.LEAVE + 3 * plane + 1] * y)
        crossed = where_positive(taken, -offset * work[space.SIDES + plane] - _ON_THE_ORBIT, 0.0)
        work[space.SIDES + plane] *= where_positive(crossed, -1.0, 1.0)
        work[FOUND + found.CROSSINGS + plane] += where_positive(crossed, 1.0, 0.0)


@subroutine
def start_watching(work: Rows, orbit: Rows, asked: int) -> None:
    if asked & found.COUNT_CROSSINGS:
        for plane in range(2):
            work[space.SIDES + plane], work[FOUND + found.CROSSINGS + plane] = 1.0, 0.0
    if asked & found.WATCH:
        work[space.SIZE] = work[FOUND + found.REACH] = work[FOUND + found.REACH + 1] = 0.0
        work[FOUND + found.ANGLES] = work[FOUND + found.TILT_ERROR] = 0.0
        store(work + space.LAST_ROTATION, load(orbit + own.ROTATION))
        watch_size(work, orbit, work[space.SIZE], work[space.SIZE] + 1.0)


@subroutine
def tally_rotation(work: Rows, orbit: Rows, stage: Rows, kind: int, flags: int) -> None:
    """Add up how far the spin has turned, since its rounding grows with that."""
    now, last = load(orbit + own.ROTATION), load(work + space.LAST_ROTATION)
    store(work + space.LAST_ROTATION, now)
    tilting = abs(now[1] - last[1]) + abs(now[3] - last[3])
    turning = 2.0 * (tilting + abs(now[2] - last[2])) + abs(
        orbit[own.PRECESSION] * stage[coef.ANGLE]
    )
    work[FOUND + found.ANGLES] += turning
    # These rotations are made and undone again within the stage.
    if flags & col.MOVED:
        frame = stage + (coef.LEAVE + coef.QUATERNION)
        tilting += 2.0 * (abs(frame[1]) + abs(frame[3]))
    if kind == col.ELECTRIC or kind == col.FIELD:
        tilting += abs(orbit[own.SLOPE_Y])
    work[FOUND + found.TILT_ERROR] += _ROUNDING * tilting


@subroutine
def read_monitor(work: Rows, particles: Rows, count: int, stage: Rows, x: Rows, y: Rows) -> None:
    cosine, sine, dx, dy = (
        stage[coef.PUSH],
        stage[coef.PUSH + 1],
        stage[coef.KICK],
        stage[coef.KICK + 1],
    )
    for index in range(count):
        across, _, up, _ = load(particles + own.SIZE * index)
        across, up = across - dx, up - dy
        x[index], y[index] = fma(cosine, across, sine * up), fma(cosine, up, -(sine * across))
    work[space.SIZE] = larger(work[space.SIZE], larger(abs(dx), abs(dy)))


@subroutine
def record(trail: Rows, work: Rows, particles: Rows, count: int, has_spin: bool) -> Rows:
    """Returns where the next stage's rows go."""
    for at in range(0, own.SIZE * count, own.SIZE):
        particle = particles + at
        store(trail, load(particle))
        trail[own.ZETA] = zeta_after(particle, work[space.DISTANCE])
        if has_spin:
            trail[own.DELTA] = particle[own.DELTA]
            store(trail + own.ROTATION, unit_rotation(particle))
        trail = trail + (found.RECORDED if has_spin else found.RECORDED_ORBIT)
    trail[0], trail[1] = work[FOUND + found.CROSSINGS], work[FOUND + found.CROSSINGS + 1]
    return trail + 2
