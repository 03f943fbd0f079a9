"""The body of a bend with a gradient, of an electric element, or of a magnet with several poles.

A slice is the exact linear flow, with the rest of the Hamiltonian as kicks at two Gauss nodes. That
rest is complete to third order in the coordinates, and its factors are exact in δ. In an electric
field the slopes are px and py over the momentum outside.
"""

import math

from ..maths import polynomial
from ..runtime.kernel import inlined, subroutine
from ..runtime.simd import Rows, Vector, fma, larger, reload_rows
from . import coefficients as coef
from . import particles as own
from . import stages as col
from .maps import multipole_field
from .particles import PATH, SIZE, WEAKENING, load, store
from .spin_rules import Point

# sin φ / φ, (1 − cos φ) / φ² and (φ − sin φ) / φ³, in powers of −φ². Good for φ < 0.25.
_SINE, _VERSINE, _REMAINDER = (
    tuple(1 / math.factorial(2 * n + first) for n in range(5, -1, -1)) for first in (1, 2, 3)
)
# A skew gradient focuses both planes with its square. Two kicks fall short of that by this much.
_SKEW_FOCUSING = -(2 - math.sqrt(3)) / 12


@inlined
def _store_flow(flow: Rows, step: Vector, k_x: Vector, k_y: Vector) -> None:
    """Of x″ = f − k_x·x and y″ = −k_y·y."""
    for plane, k in ((3, k_y), (0, k_x)):
        phase = -k * step * step
        sine, versine = step * polynomial(_SINE, phase), polynomial(_VERSINE, phase)
        flow[plane], flow[plane + 1], flow[plane + 2] = fma(phase, versine, 1.0), sine, -k * sine
    flow[6], flow[7] = step * step * versine, step
    flow[8] = step * step * step * polynomial(_REMAINDER, phase)


@subroutine
def body_flows(flows: Rows, particles: Rows, count: int, stage: Rows, beam: Rows) -> None:
    """A slice's coefficients, for each particle's δ.

    The flow scales with 1/p as a magnet's does, which gives its time in closed form. The nodes have
    the difference. A coefficient c lengthens the path by −∂((1 + δ)·c)/∂δ.
    """
    step, h, k0, k1 = (
        stage[coef.STEP],
        stage[coef.CURVATURE],
        stage[coef.FIELD_PER_METRE],
        stage[coef.GRADIENT],
    )
    terms, half = stage + coef.POTENTIAL, 0.5 * stage[coef.STEP]
    e0, xx, yy, xxx, xyy = terms[0], terms[1], terms[2], terms[3], terms[4]
    by_field, by_speed = xx + 2.0 * h * e0, e0 * e0 / (beam[col.GAMMA] * beam[col.GAMMA])
    skew = stage[coef.POLES + 1] / stage[coef.SLICES]
    skew_focusing = _SKEW_FOCUSING * skew * skew
    for at in range(0, SIZE * count, SIZE):
        particle, flow = particles + at, flows + at
        magnetic, electric = particle[WEAKENING], 1.0 - particle[own.E_SHORTFALL]
        slow = 1.0 / (particle[own.GAMMA] * particle[own.GAMMA])
        k_x = magnetic * (by_field + by_speed + h * k0 + k1 + skew_focusing)
        k_y = magnetic * (yy - k1 + skew_focusing)
        _store_flow(flow + coef.OUTER, coef.GAUSS_NODE * step, k_x, k_y)
        _store_flow(flow + coef.INNER, (1 - 2 * coef.GAUSS_NODE) * step, k_x, k_y)
        flow[coef.FOCUSING], flow[coef.FOCUSING + 1] = k_x, k_y
        forcing = fma(e0, particle[own.E_SHORTFALL], -stage[coef.OVERBEND])
        flow[coef.FORCING] = fma(k0, particle[own.SHORTFALL], forcing)
        e = electric * e0
        flow[coef.LENGTHENING] = fma(slow, e, h)

        apart = particle[own.SHORTFALL] - particle[own.E_SHORTFALL]
        radial, vertical = electric * (xxx + 3.0 * h * xx), electric * (xyy + h * yy)
        mixed, cubed = 3.0 * slow * e * electric * (xx + h * e0), 3.0 * slow * e * e * e
        crossed = slow * e * electric * yy
        cubic = (
            h + e,
            apart * by_field + (slow * e * e - magnetic * by_speed),
            apart * yy,
            radial + mixed + cubed + magnetic * 2.0 * h * k1,
            vertical + crossed - magnetic * h * k1,
        )
        timing = (
            h + (2.0 + slow) * e,
            slow * (electric * by_field + 3.0 * e * e),
            slow * electric * yy,
            slow * radial + 3.0 * mixed + (4.0 + slow) * cubed,
            slow * vertical + 3.0 * crossed,
        )
        for row in range(5):
            flow[coef.CUBIC + row], flow[coef.CUBIC_TIME + row] = (
                half * cubic[row],
                half * timing[row],
            )


@inlined
def _flowed(point: Point, flow: Rows, forcing: Vector) -> Point:
    x, ux, y, uy = point
    return (
        fma(flow[0], x, fma(flow[1], ux, flow[6] * forcing)),
        fma(flow[2], x, fma(flow[0], ux, flow[1] * forcing)),
        fma(flow[3], y, flow[4] * uy),
        fma(flow[5], y, flow[3] * uy),
    )


@subroutine
def body_flow(
    particles: Rows, count: int, flows: Rows, stride: int, stage: Rows, part: int, is_rough: bool
) -> None:
    """``part`` is the ``OUTER`` or the ``INNER`` one."""
    for index in range(count):
        particle, shared = particles + SIZE * index, flows + stride * index
        reload_rows()
        flow, forcing = shared + part, shared[coef.FORCING]
        x, ux, y, uy = load(particle)
        after = _flowed((x, ux, y, uy), flow, forcing)
        store(particle, after)
        if is_rough:
            continue
        outside = fma(flow[1], x, fma(flow[6], ux, flow[8] * forcing))  # ∫x ds
        constant = fma(shared[coef.FOCUSING + 1] * y, y, fma(ux, ux, uy * uy))
        constant = fma(fma(shared[coef.FOCUSING], x, -2.0 * forcing), x, constant)
        change = fma(after[0], after[1], after[2] * after[3]) - fma(x, ux, y * uy)
        slopes = fma(flow[7], constant, fma(forcing, outside, change))
        particle[PATH] += fma(shared[coef.LENGTHENING], outside, 0.25 * slopes)
        particle[own.SLOWING] += (shared[coef.LENGTHENING] - stage[coef.CURVATURE]) * outside


@subroutine
def body_kick(
    particles: Rows,
    count: int,
    flows: Rows,
    stride: int,
    stage: Rows,
    kick: tuple[Vector, Vector],
    node: int,
    has_poles: bool,
    is_rough: bool,
) -> None:
    """At one node. The generating function takes the old slopes and the new positions."""
    half, zero = 0.5 * stage[coef.STEP], 0.0 * stage[coef.STEP]
    for index in range(count):
        particle, flow = particles + SIZE * index, flows + stride * index
        reload_rows()
        cubic, timing = flow + coef.CUBIC, flow + coef.CUBIC_TIME
        x0, ux0, y0, uy0 = load(particle)
        squared = fma(ux0, ux0, uy0 * uy0)
        slant = 0.5 * half * squared
        if is_rough:
            x, y = fma(cubic[0] * x0, ux0, x0), fma(cubic[0] * x0, uy0, y0)
        else:
            x = fma(slant, ux0, x0) / fma(-cubic[0], ux0, 1.0)
            y = fma(fma(cubic[0], x, slant), uy0, y0)
        xx, yy = x * x, y * y
        ux = fma(
            -cubic[1], x, fma(-0.5, fma(cubic[0], squared, fma(cubic[3], xx, cubic[4] * yy)), ux0)
        )
        uy = fma(-fma(cubic[4], x, cubic[2]), y, uy0)
        if has_poles:
            real, imaginary = multipole_field(stage + coef.POLES, x, y, zero)
            size = 0.5 * particle[WEAKENING] / stage[coef.SLICES]
            ux, uy = fma(size, kick[0] - real, ux), fma(size, kick[1] + imaginary, uy)
        store(particle, (x, ux, y, uy))
        if is_rough:
            continue
        twice = fma(fma(timing[0], x, 1.5 * slant), squared, fma(timing[4], x, timing[2]) * yy)
        particle[PATH] += 0.5 * fma(fma(timing[3], x * (1 / 3), timing[1]), xx, twice)
        offset = stage[coef.CURVATURE] * x
        particle[own.REACH] = larger(particle[own.REACH], offset * offset)
        # The spin needs the true orbit here. The kicks leave it behind where the force is spread.
        lag, seen = (2.0 * coef.GAUSS_NODE**2) * half, particle + (own.NODES + 4 * node)
        seen[0], seen[2] = fma(lag, ux - ux0, 0.5 * (x0 + x)), fma(lag, uy - uy0, 0.5 * (y0 + y))
        seen[1] = fma(lag * flow[coef.FOCUSING], x0 - x, 0.5 * (ux0 + ux))
        seen[3] = fma(lag * flow[coef.FOCUSING + 1], y0 - y, 0.5 * (uy0 + uy))
