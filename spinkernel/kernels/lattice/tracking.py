"""Particles through many turns, each in a lane of a vector, with the RF driver at the end of each.

A lane belongs to one ring of a scan, and takes a group of its particles through each stage in turn.
"""

import math

from ..arrays import Floats, Integers
from ..lanes import gather, scatter
from ..maths import cos_sin, fraction_of, rotated
from ..runtime.kernel import Kernel, subroutine
from ..runtime.simd import (
    REGISTER,
    Rows,
    allocate,
    fma,
    lane,
    larger,
    release,
    where_positive,
)
from . import findings as found
from . import particles as own
from . import stages as col
from . import workspace as space
from .one_turn import turn
from .particles import load
from .spin import nudge, unit_rotation
from .workspace import BEAM, FOUND, pick, set_up, stage_rows

# One register for each variable: the loop over a lane's group supplies the independent work.
LANES = REGISTER
LARGEST_GROUP = 12  # particles: with more, their rows no longer fit the first-level cache

# Rows of a particle's state between calls, after `particles.STATE`
FIRST_SPIN = own.STATE  # three
LOST_TURN = FIRST_SPIN + 3
STATE_ROWS = LOST_TURN + 1

# Rows of a ring's drive. The RF's phase is in turns, as in `drive.columns`, but in the laboratory.
TUNE, DETUNING, PHASE, SWEEP = range(4)
WAVE_NUMBER = 4  # turns of the RF for each metre of ζ
MAGNETIC, ELECTRIC = 5, 8  # three and two: the amplitudes of −q∫B dz / p and −q∫E dz / pc
LUMPED = 10  # six: a rotation of the spin alone, with the RF's cosine and with its sine
LEVER = 16  # m from the driver's middle to the end of the turn
MOST_REACH = 17  # of a particle that is not lost
DRIVE_ROWS = 18

_MOST_DELTA = 0.1


@subroutine
def _drive(work: Rows, particles: Rows, count: int, drive: Rows, number: float) -> None:
    """The RF keeps step with the closed orbit, and meets each particle when it arrives."""
    steady = fraction_of(number, drive[TUNE]) + fraction_of(number, drive[DETUNING])
    phase = steady + fma(0.5 * number * number, drive[SWEEP], drive[PHASE])
    centre = fma(-number, work[FOUND + found.DELAY], work[FOUND + found.START + own.ZETA])
    b, e, lumped = drive + MAGNETIC, drive + ELECTRIC, drive + LUMPED
    for at in range(0, own.SIZE * count, own.SIZE):
        particle = particles + at
        cosine, sine = cos_sin(fma(drive[WAVE_NUMBER], centre - particle[own.ZETA], phase))
        size, gamma, beta = (
            cosine * particle[own.WEAKENING],
            particle[own.GAMMA],
            particle[own.BETA],
        )
        about_x, about_y = size * (b[0] + e[1] / beta), size * (b[1] - e[0] / beta)
        # Thomas-BMT: what follows the deflection, and what is left where the forces cancel
        share = (1.0 + work[BEAM + col.ANOMALY]) * size
        following, left = 1.0 + particle[own.PRECESSION], share / (gamma * beta)
        x = fma(following, about_x, -fma(left, e[1], particle[own.DIPOLE] * about_y))
        y = fma(following, about_y, fma(left, e[0], particle[own.DIPOLE] * about_x))
        x, y = (
            fma(cosine, lumped[0], fma(sine, lumped[3], x)),
            fma(cosine, lumped[1], fma(sine, lumped[4], y)),
        )
        nudge(particle, (x, y, fma(cosine, lumped[2], fma(sine, lumped[5], share * b[2]))))
        particle[own.X] += drive[LEVER] * about_y
        particle[own.Y] -= drive[LEVER] * about_x
        particle[own.SLOPE_X] += about_y
        particle[own.SLOPE_Y] -= about_x


@subroutine
def _drop_lost(particles: Rows, count: int, kept: Rows, drive: Rows, number: float) -> None:
    for index in range(count):
        particle, lost = particles + own.SIZE * index, kept + (STATE_ROWS * index + LOST_TURN)
        x, ux, y, uy = load(particle)
        room = drive[MOST_REACH] * drive[MOST_REACH] - larger(
            particle[own.REACH], fma(ux, ux, uy * uy)
        )
        room = where_positive(_MOST_DELTA - abs(particle[own.DELTA]), room, 0.0)
        room += 0.0 * (x + y + particle[own.ZETA])  # NaN if they are not finite
        lost[0] = where_positive(room, lost[0], where_positive(lost[0], lost[0], number))
        for row in range(own.REACH):
            particle[row] = where_positive(room, particle[row], math.nan)


@subroutine
def _report(
    particles: Rows,
    count: int,
    kept: Rows,
    targets: Integers,
    first: int,
    outputs: tuple[Floats, ...],
    point: int,
) -> None:
    """The six coordinates and the spin, into each particle's row of the nine outputs."""
    for index in range(count):
        particle, spin = particles + own.SIZE * index, kept + (STATE_ROWS * index + FIRST_SPIN)
        values = particle + own.KEPT
        for row in range(6):
            values[row] = particle[row]
        for row in (own.SLOPE_X, own.SLOPE_Y):
            values[row] = fma(particle[row], particle[own.DELTA], particle[row])
        values[6], values[7], values[8] = rotated(
            unit_rotation(particle), spin[0], spin[1], spin[2]
        )
        for place in range(min(LANES, targets.shape[1] - first)):
            if targets[index, first + place] >= 0:
                for row in range(9):
                    outputs[row][targets[index, first + place], point] = lane(values, row, place)


@Kernel
def tracking_block(
    block: int,
    vectors: int,
    asked: int,
    table: Floats,
    codes: Integers,
    sources: Integers,
    varying: Floats,
    findings: Floats,
    drives: Floats,
    ring_of: Integers,
    state: Floats,
    begin: int,
    end: int,
    turns: Integers,
    first_point: int,
    targets: Integers,
    x: Floats,
    px: Floats,
    y: Floats,
    py: Floats,
    zeta: Floats,
    delta: Floats,
    spin_x: Floats,
    spin_y: Floats,
    spin_z: Floats,
) -> None:
    """Take ``state``, ``STATE_ROWS`` for each particle of a group, from turn ``begin`` to ``end``.

    Each of its columns is a lane of the ring ``ring_of[column]``. The ``turns`` on the way, from
    ``first_point`` on, go to the row ``targets[particle, column]`` of the outputs.
    """
    count, outputs = (
        state.shape[0] // STATE_ROWS,
        (x, px, y, py, zeta, delta, spin_x, spin_y, spin_z),
    )
    sizes = (
        FOUND + findings.shape[0] + 1,
        varying.shape[0],
        DRIVE_ROWS,
        state.shape[0],
        count * own.SIZE,
    )
    work = allocate(sum(sizes) + stage_rows(codes, asked), LANES)
    inputs = work + sizes[0]
    drive = inputs + sizes[1]
    kept = drive + sizes[2]
    particles = kept + sizes[3]
    work[sizes[0] - 1] = 0.0
    start, supply = block * vectors * LANES, (inputs, sources, not asked & found.NO_ROOM)
    for first in range(start, min(start + vectors * LANES, ring_of.size), LANES):
        ring = work, particles + sizes[4], work, work, table, codes, supply
        pick(inputs, varying, ring_of, first, LANES)
        pick(work + FOUND, findings, ring_of, first, LANES)
        pick(drive, drives, ring_of, first, LANES)
        set_up(ring, first == start)
        work[space.RF_SIGN] = where_positive(work[FOUND + found.SLIP], 1.0, -1.0)
        gather(kept, state, first, LANES)
        for index in range(count):
            for row in range(own.STATE):
                particles[own.SIZE * index + row] = kept[STATE_ROWS * index + row]
            own.take_momentum(particles + own.SIZE * index, work + BEAM)
        point = first_point
        for number in range(begin + 1, end + 1):
            turn(ring, particles, count, asked)
            _drive(work, particles, count, drive, float(number))
            _drop_lost(particles, count, kept, drive, float(number))
            if point < turns.size and turns[point] == number:
                _report(particles, count, kept, targets, first, outputs, point)
                point += 1
        for index in range(count):
            for row in range(own.STATE):
                kept[STATE_ROWS * index + row] = particles[own.SIZE * index + row]
        scatter(kept, state, first, LANES)
    release(work)
