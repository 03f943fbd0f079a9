"""Finding the settings at which a ring has the wanted tunes, chromaticities or spin shifts."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from ..errors import AccuracyError, InputError
from ..kernels.arrays import Floats
from ..model.bunch import Bunch
from ..model.description import batched, tolerant, units_and_rules
from ..model.dynamics.one_turn import solution
from ..model.numbers import checked_number
from ..model.setup import Setup, checked_setup
from ..model.steps import slight_change
from ..scans.grid import Batch
from .coherence import TIMES
from .per_ring import PerRing, accuracy_of

_FIRST_STRIDE = 1e3  # slight changes: how far the search dares to go at first
_MOST_SCANS = 100  # in one descent
_LEAPS = (1.0, 1.25, 0.8, 1.5, 0.6, 2.0)  # of the way that the slopes at the start call for
_NO_SHIFTS = {"shift_x": 0.0, "shift_y": 0.0, "shift_s": 0.0}
_AIM, _NOISE = 0.1, 0.01  # of each target's accuracy


class _Search:
    """The misses of the targets, against the settings in units of their slight changes."""

    def __init__(
        self, setup: Setup, names: list[str], targets: dict[str, float], measure: PerRing
    ) -> None:
        self.setup, self.names, self.measure = setup, names, measure
        self.start = np.array([setup[name] for name in names])
        self.steps = np.array([slight_change(setup, name) for name in names])
        self.rules = [rule for _, rule in units_and_rules(setup, names).values()]
        self.wanted = np.array(list(targets.values()))
        self.accuracy = np.array([accuracy_of(*target) for target in targets.items()])
        self._last = b"", np.empty(0), np.empty(0)
        first, self.first_slopes = self._scanned(np.zeros(len(names)))
        # So that a tune and a chromaticity weigh alike if the settings move them alike
        sizes = np.linalg.norm(self.first_slopes, axis=1)
        self.scale = np.fmax(np.where(sizes, sizes, np.abs(first)), self.accuracy)
        self.has_start = np.isfinite(first)
        weighed = self.first_slopes / self.scale[:, None], np.nan_to_num(first) / self.scale
        self.straight_way = -np.linalg.lstsq(*weighed)[0]

    def settings(self, x: Floats) -> dict[str, float]:
        return dict(zip(self.names, (self.start + x * self.steps).tolist(), strict=True))

    def _scanned(self, x: Floats) -> tuple[Floats, Floats]:
        """The misses and their slopes, from one scan: this point, and a step in each setting."""
        if x.tobytes() != self._last[0]:
            points = self.start + (x + np.eye(len(x) + 1, len(x), -1)) * self.steps
            misses = self._values(points.T.copy()) - self.wanted[:, None]
            slopes = np.nan_to_num(misses[:, 1:] - misses[:, :1])
            is_noise = np.abs(slopes) < _NOISE * self.accuracy[:, None]
            self._last = x.tobytes(), misses[:, 0], np.where(is_noise, 0.0, slopes)
        return self._last[1:]

    def _values(self, columns: Floats) -> Floats:
        """NaN where the search has strayed to settings that are not allowed."""
        try:
            if all(np.all(rule.holds(c)) for rule, c in zip(self.rules, columns, strict=True)):
                rings = tolerant(batched(self.setup, dict(zip(self.names, columns, strict=True))))
                found = self.measure(Batch(rings, columns.shape[1:], None, 0))
                for name, wanted in zip(self.measure.names, self.wanted, strict=True):
                    if name in TIMES:  # nothing more is known of a time that is a lower limit
                        is_enough = found["is_lower_limit"] & (found[name] > wanted)
                        found[name] = np.where(is_enough, wanted, found[name])
                return np.array([found[name] for name in self.measure.names])
        except InputError:
            if not self._last[0]:  # at the start, the fault is the ring's own
                raise
        return np.full((len(self.wanted), columns.shape[1]), np.nan)

    def misses(self, x: Floats) -> Floats:
        return self._scanned(x)[0]

    def residuals(self, x: Floats) -> Floats:
        misses = self.misses(x)
        return misses / self.scale * (not np.all(np.abs(misses) < _AIM * self.accuracy))

    def jacobian(self, x: Floats) -> Floats:
        return self._scanned(x)[1] / self.scale[:, None]

    def is_met(self, x: Floats) -> bool:
        return bool(np.all(np.abs(self.misses(x)) <= self.accuracy))

    def best(self) -> Floats:
        """A descent ends at the edge of a stop band, so leaps across it are tried too."""
        x = self._descended(self._first_guess())
        for share in _LEAPS:
            if self.is_met(x):
                break
            cost = np.linalg.norm(self.residuals(x))
            if np.isfinite(self.misses(share * self.straight_way)).all():
                other = self._descended(share * self.straight_way)
                x = other if np.linalg.norm(self.residuals(other)) < cost else x
        return x

    def _first_guess(self) -> Floats:
        """A long time lies on a narrow ridge, which leads from the start to where no shift is."""
        targets = dict(zip(self.measure.names, self.wanted, strict=True))
        if targets.keys().isdisjoint(TIMES):
            return np.zeros(len(self.names))
        targets = _NO_SHIFTS | {name: v for name, v in targets.items() if name not in TIMES}
        measure = PerRing(self.setup, targets, None, "target")
        end = _Search(self.setup, self.names, targets, measure)._descended(
            np.zeros(len(self.names))
        )
        are_times = [name in TIMES for name in self.measure.names]
        on_the_way = ((1 - left) * end for left in 0.7 ** np.arange(16))
        stops = (x for x in on_the_way if np.all(self.misses(x)[are_times] >= 0))
        return next(stops, end if np.isfinite(self.misses(end)).all() else 0 * end)

    def _descended(self, x: Floats) -> Floats:
        from scipy.optimize import least_squares

        how = {"method": "dogbox", "x_scale": _FIRST_STRIDE, "max_nfev": _MOST_SCANS}
        ends = {"xtol": 1e-12, "ftol": 1e-10, "gtol": 1e-15}
        return least_squares(self.residuals, x, self.jacobian, **how, **ends).x


def _varied(setup: Setup, vary: str | Sequence[str]) -> list[str]:
    names = [vary] if isinstance(vary, str) else list(vary) if isinstance(vary, Iterable) else []
    if not names or not all(isinstance(name, str) for name in names):
        raise InputError(f"vary must name settings or knobs, as in ['QAF', 'QAD'], not {vary!r}")
    for name, (_, rule) in units_and_rules(setup, names).items():
        if names.count(name) > 1:
            raise InputError(f"vary names {name} twice")
        if rule.is_whole:
            raise InputError(f"{name} is a whole number, which match cannot vary")
        if setup[name] is None:
            raise InputError(f"{name} is not set, so match has no start: give it a value first")
    return names


def match(
    setup: Setup,
    vary: str | Sequence[str],
    targets: Mapping[str, float],
    *,
    bunch: Bunch | None = None,
) -> Setup:
    """Find the settings at which a ring has the wanted tunes, chromaticities or spin shifts.

    The search is SciPy's least squares. It starts from the setup's own values, and finds a solution
    near them, which may not be one beyond an integer tune. The ring keeps its errors, and its
    ``correction`` is made anew at each step.

    Parameters
    ----------
    setup : Setup
        The ring to start from.
    vary : list of str
        The settings or knobs that may change. All matches of a pattern take one value.
    targets : mapping of str to float
        Variables that are one number a ring, with their wanted values: ``tune_x``,
        ``chromaticity_y`` and the like from `twiss`, those of `spin_orbit`, and the shifts and
        times of `spin_coherence`. A tune is met to 1e-9, a chromaticity to 1e-5, a shift to 1e-6,
        a time to 0.1%, and the spin tune and the axis to 1e-12. A time that is only a lower
        limit may be longer.
    bunch : Bunch, optional
        The beam, for a target of `spin_coherence`. A time needs one.

    Returns
    -------
    Setup
        With the values that were found, which you read as ``matched["QAF"]``.

    Raises
    ------
    AccuracyError
        If the targets are not reached. It says which are left, and how close the search came.

    Examples
    --------
    >>> import spinkernel as sk
    >>> ring = sk.match(sk.cosy(optics=True), ["QAF", "QAD"], {"tune_x": 3.65, "tune_y": 3.6})
    >>> print(f"{sk.twiss(ring).tune_x:.6f} with QAF = {ring.QAF:.5f} /m")
    3.650000 with QAF = 0.00374 /m
    """
    names = _varied(checked_setup(setup), vary)
    if not isinstance(targets, Mapping) or not targets:
        raise InputError("targets must map variables to values, as in {'tune_x': 3.62}")
    measure = PerRing(setup, targets, bunch, "target")
    wanted = {name: checked_number(f"the target {name}", targets[name]) for name in measure.names}
    if setup.orbit == "closed":
        solution(setup)  # raises if the ring has no orbit, and says why
    search = _Search(setup, names, wanted, measure)
    if not search.has_start.all():
        raise InputError(
            f"this ring has no {measure.names[np.argmin(search.has_start)]} to start from, as on a "
            "spin resonance: change it first"
        )
    if not search.is_met(x := search.best()):
        raise AccuracyError(_what_is_left(search, x))
    return setup.replace(**search.settings(x))


def _what_is_left(search: _Search, x: Floats) -> str:
    misses, left = search.misses(x), []
    for index in np.argsort(-np.abs(search.residuals(x))):
        if abs(miss := misses[index]) > search.accuracy[index]:
            name, wanted = search.measure.names[index], search.wanted[index]
            idle = (
                "" if search.first_slopes[index].any() else ", and none of these settings moves it"
            )
            left.append(f"{name} is {wanted + miss:.7g}, {abs(miss):.2g} from {wanted:g}{idle}")
    place = ", ".join(f"{name} = {value:.6g}" for name, value in search.settings(x).items())
    counts = len(search.wanted), len(search.names)
    advice = "Start nearer to them" if counts[0] <= counts[1] else f"Ask for at most {counts[1]}"
    return (
        f"match cannot reach its targets. It came closest at {place}, where {'; '.join(left)}. "
        f"{advice}, or vary other settings"
    )
