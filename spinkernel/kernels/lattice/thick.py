"""Crossing a thick magnet or an electric element, in its own frame, with the spin.

Each lane has its own count of slices, and is ``PLAIN`` or not. A lane that has no part in a step
makes it all the same, and is then put back.
"""

from ..runtime.kernel import inlined, subroutine
from ..runtime.simd import Rows, Vector, any_positive, fma, where_positive
from . import body_maps, dipole_maps, electric_spin, maps, spin
from . import coefficients as coef
from . import findings as found
from . import particles as own
from . import stages as col
from .particles import KEPT, SPARE, keep, undo_unless
from .watching import QUADRATURE, count_crossings, watch_size
from .workspace import BEAM, FOUND

# A stage's coefficients, its kind and flags, and what the turn is asked for
Step = tuple[Rows, int, int, int]


@subroutine
def prepare_flows(stage: Rows, kind: int, particle: Rows, beam: Rows) -> None:
    """Keep in a stage what depends on δ, for turns in which all have this particle's."""
    plain, flows = stage[coef.PLAIN], stage + coef.FLOWS
    if any_positive(-plain):
        body_maps.body_flows(flows, particle, 1, stage, beam)
    elif kind == col.QUADRUPOLE:
        maps.quadrupole_flows(flows, particle, 1, stage)


@inlined
def _has_flows(step: Step) -> bool:
    """A quadrupole that is plain only in some lanes needs two sets, so it keeps none."""
    stage, kind, _, asked = step
    is_mixed = (
        kind == col.QUADRUPOLE
        and any_positive(stage[coef.PLAIN])
        and any_positive(-stage[coef.PLAIN])
    )
    return asked & found.ONE_MOMENTUM != 0 and not is_mixed


@subroutine
def _between_slices(work: Rows, particles: Rows, step: Step, taken: Vector) -> None:
    stage, _, flags, asked = step
    if asked & found.WATCH:
        watch_size(work, particles, stage[coef.CURVATURE], taken)
    if asked & found.COUNT_CROSSINGS:
        count_crossings(work, particles, stage, flags & col.MOVED != 0, taken)


@inlined
def add_hidden(particles: Rows, count: int, step: Step) -> None:
    """What a table's orbit gains within a magnet comes at its end, and the spin takes part."""
    if step[2] & (col.TABLED | col.MIRRORED) == col.TABLED:
        maps.shift(particles, count, step[0] + coef.HIDDEN)


@subroutine
def _quadrupole(work: Rows, particles: Rows, count: int, step: Step) -> None:
    stage, _, flags, asked = step
    is_rough, slices = asked & found.ROUGH != 0, stage[coef.SLICES]
    flows, stride = stage + coef.FLOWS, 0
    if not _has_flows(step):
        flows, stride = particles + own.FLOWS, own.SIZE
        maps.quadrupole_flows(flows, particles, count, stage)
    if not is_rough:
        maps.quadrupole_end(particles, count, stage[coef.GRADIENT])
    done = 0
    while not done or any_positive(slices - done):
        some_wait = done > 0 and any_positive(done + 0.5 - slices)
        if done:
            _between_slices(work, particles, step, stage[coef.PLAIN])
        if some_wait:
            keep(particles, count, SPARE)
        if is_rough:
            maps.rough_quadrupole_slice(particles, count, flows, stride)
        else:
            maps.quadrupole_slice(particles, count, flows, stride, stage[coef.STEP])
        if some_wait:
            undo_unless(slices - done, particles, count, SPARE)
        done += 1
    if not is_rough:
        maps.quadrupole_end(particles, count, -stage[coef.GRADIENT])
    add_hidden(particles, count, step)
    if asked & found.SPIN and flags & col.FRINGE:
        spin.spin_in_quadrupole(particles, count, work + BEAM, stage)
    elif asked & found.SPIN:
        spin.spin_in_straight(particles, count, work + BEAM, False)


@subroutine
def _spin_in_span(
    work: Rows, particles: Rows, count: int, step: Step, faces: tuple[Vector, Vector], share: Vector
) -> None:
    """A ``share`` of a bend. ``faces`` is 1 for each end of that which is an end of the magnet."""
    stage, has_fringe = step[0], step[2] & col.FRINGE != 0
    for end in range(2):
        spin.find_face_rotations(particles, count, work + BEAM, stage, end, faces[end], has_fringe)
    arc = share * stage[coef.LENGTH]
    spin.spin_in_bend(particles, count, work + BEAM, stage, arc, share, has_fringe)


@subroutine
def _uniform_bend(work: Rows, particles: Rows, count: int, step: Step) -> None:
    stage, _, flags, asked = step
    first, last = stage + coef.FACES, stage + (coef.FACES + coef.FACE_ROWS)
    field = stage[coef.FIELD_PER_METRE]
    if asked & found.ROUGH:
        dipole_maps.rough_end(particles, count, first, field, 1.0)
        dipole_maps.on_plane(particles, count)
        dipole_maps.arc(particles, count, stage, stage + coef.SECTOR, True)
        dipole_maps.rough_end(particles, count, last, field, -1.0)
    else:
        dipole_maps.to_face(particles, count, first)
        dipole_maps.fringe(particles, count, first, field, 1.0)
        dipole_maps.arc(particles, count, stage, stage + coef.ARCS, False)
        dipole_maps.fringe(particles, count, last, field, -1.0)
        dipole_maps.from_face(particles, count, last)
    add_hidden(particles, count, step)
    if not asked & found.SPIN:
        return
    one = abs(stage[coef.PLAIN])
    if flags & col.TABLED:
        _spin_in_span(work, particles, count, step, (one, one), one)
        return
    for end in range(2):
        spin.find_face_rotations(
            particles, count, work + BEAM, stage, end, one, flags & col.FRINGE != 0
        )
    spin.spin_in_uniform_bend(particles, count, work + BEAM, stage[coef.ANGLE])


@subroutine
def _wedge(particles: Rows, count: int, step: Step, end: int, slant: Vector) -> None:
    """The field between a face and the design's plane, in the lanes where it has a ``slant``."""
    some_are_square = any_positive(where_positive(slant, 0.0, 1.0))
    if some_are_square:
        keep(particles, count, SPARE)
    shape = step[0] + (coef.ARCS + (1 + end) * coef.ARC_ROWS)
    dipole_maps.arc(particles, count, step[0], shape, False)
    if some_are_square:
        undo_unless(slant, particles, count, SPARE)


@subroutine
def _body_end(particles: Rows, count: int, step: Step, end: int) -> None:
    """Between the design's plane outside and the same plane inside."""
    stage, kind, _, asked = step
    face, is_magnet = stage + (coef.FACES + end * coef.FACE_ROWS), kind != col.ELECTRIC
    field, slant, sense = stage[coef.FIELD_PER_METRE], abs(face[coef.SINE]), 1.0 - 2.0 * end
    has_field, is_rough = any_positive(abs(field)), asked & found.ROUGH != 0
    has_slant = is_magnet and any_positive(slant)
    if has_field and not end:
        if is_rough:
            dipole_maps.rough_end(particles, count, face, field, sense)
        elif has_slant:
            dipole_maps.to_face(particles, count, face)
            dipole_maps.fringe(particles, count, face, field, sense)
            _wedge(particles, count, step, end, slant)
        else:
            dipole_maps.on_plane(particles, count)
            dipole_maps.fringe(particles, count, face, field, sense)
    if is_magnet and any_positive(abs(face[coef.SEXTUPOLE])):
        dipole_maps.face_sextupole(particles, count, face[coef.SEXTUPOLE])
    if is_magnet and not is_rough:
        maps.quadrupole_end(particles, count, sense * stage[coef.GRADIENT])
    if has_field and end and is_rough:
        dipole_maps.rough_end(particles, count, face, field, sense)
    elif has_field and end:
        dipole_maps.on_plane(particles, count)
        if has_slant:
            _wedge(particles, count, step, end, slant)
        dipole_maps.fringe(particles, count, face, field, sense)
        if has_slant:
            dipole_maps.from_face(particles, count, face)


@inlined
def _has_poles(stage: Rows, kick: tuple[Vector, Vector]) -> bool:
    """Whether any lane has a kick, or a multipole beside its gradient. NaN counts as one."""
    size = abs(kick[0]) + abs(kick[1])
    for row in range(coef.POLES + 1, coef.POLES + 6):
        size += abs(stage[row])
    return any_positive(where_positive(1e-300 - size, 0.0, 1.0))


@subroutine
def _body(work: Rows, particles: Rows, count: int, step: Step, kick: tuple[Vector, Vector]) -> None:
    stage, kind, flags, asked = step
    beam, slices, mine = work + BEAM, stage[coef.SLICES], -stage[coef.PLAIN]
    is_rough, is_electric = asked & found.ROUGH != 0, kind == col.ELECTRIC
    has_spin, one = asked & found.SPIN != 0, abs(mine)
    has_poles = not is_electric and _has_poles(stage, kick)
    # What a table hides in a bend has no place within it, so that bend's spin is taken whole.
    in_spans = has_spin and not is_electric and not flags & col.TABLED
    flows, stride = stage + coef.FLOWS, 0
    if not _has_flows(step):
        flows, stride = particles + own.FLOWS, own.SIZE
        body_maps.body_flows(flows, particles, count, stage, beam)
    if has_spin and is_electric:
        electric_spin.spin_at_electric_end(particles, count, beam, stage, 1.0)
    _body_end(particles, count, step, 0)
    done = 0
    while not done or any_positive(slices - done):
        some_wait = done > 0 and any_positive(done + 0.5 - slices)
        if some_wait:
            keep(particles, count, SPARE)
        if done:
            _between_slices(work, particles, step, mine)
        if done and in_spans:
            _spin_in_span(
                work,
                particles,
                count,
                step,
                (one * (1.0 if done == 1 else 0.0), 0.0 * one),
                one / slices,
            )
            maps.remember(particles, count)
        for node in range(3):
            part = coef.INNER if node == 1 else coef.OUTER
            body_maps.body_flow(particles, count, flows, stride, stage, part, is_rough)
            if node < 2:
                body_maps.body_kick(
                    particles, count, flows, stride, stage, kick, node, has_poles, is_rough
                )
        if has_spin and is_electric:
            tilting = electric_spin.spin_in_electric_slice(particles, count, beam, stage)
            work[FOUND + found.TILT_ERROR] += where_positive(
                slices - done, QUADRATURE * tilting, 0.0
            )
        if some_wait:
            undo_unless(slices - done, particles, count, SPARE)
        done += 1
    _body_end(particles, count, step, 1)
    add_hidden(particles, count, step)
    if has_spin and is_electric:
        electric_spin.spin_at_electric_end(particles, count, beam, stage, -1.0)
    elif has_spin:
        spans = slices if in_spans else one
        _spin_in_span(
            work, particles, count, step, (where_positive(spans - 1.0, 0.0, 1.0), one), one / spans
        )


@inlined
def cross_thick(
    work: Rows, particles: Rows, count: int, step: Step, steering: tuple[Rows, Rows]
) -> None:
    """``steering`` leads to the kicks that a correction adds in both planes."""
    plain = step[0][coef.PLAIN]
    has_plain, has_others = any_positive(plain), any_positive(-plain)
    if has_plain:
        if has_others:
            keep(particles, count, KEPT)
        if step[1] == col.QUADRUPOLE:
            _quadrupole(work, particles, count, step)
        else:
            _uniform_bend(work, particles, count, step)
        if has_others:
            undo_unless(plain, particles, count, KEPT)
            keep(particles, count, KEPT)
    if has_others:
        scale, own_kick = step[0][coef.SCALE], step[0] + coef.KICK
        kick = fma(scale, steering[0][0], own_kick[0]), fma(scale, steering[1][0], own_kick[1])
        _body(work, particles, count, step, kick)
        if has_plain:
            undo_unless(-plain, particles, count, KEPT)
