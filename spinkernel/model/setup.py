"""A beam in a ring: everything that a measurement needs, addressed by named settings."""

from __future__ import annotations

import dataclasses
import json
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from ..errors import InputError, one_of
from ..kernels.arrays import Floats
from .addressing import KNOB
from .description import (
    Description,
    as_it_stands,
    beam,
    driver,
    has_driver,
    is_setting,
    replaced,
    revolution_frequency,
    units_and_rules,
    with_arcs_split,
    with_dials,
)
from .drivers import Axion, WienFilter
from .dynamics.counter_beam import other_beam
from .dynamics.freezing import freezing_settings
from .dynamics.one_turn import edm_tilt, orbit, slip_factor, turn_of
from .dynamics.rf_kick import kick_of
from .elements import Element
from .elements.as_json import element_from_dict, element_to_json
from .knobs import stored_knob
from .numbers import (
    Value,
    checked_array,
    checked_flag,
    checked_number,
    json_fields,
)
from .particle import Particle, beam_of
from .quaternions import rotate
from .reversed_knobs import with_reversed_knobs
from .showing import as_dataframe, as_html, as_text

if TYPE_CHECKING:
    import pandas

_STORED_APART = ("elements", "knobs", "_dials")


@dataclass(frozen=True, repr=False)
class Setup(Description):
    """A ring of named elements, and the beam in it.

    A setup is frozen. Read a setting as ``setup.chi1`` or ``setup["D3.roll"]``, and get a changed
    copy with ``replace``. Where knobs or girders act, ``setup["chi1"]`` is the setting's own value,
    and an attribute such as ``setup.chi1`` or ``setup["D3"].roll`` is the whole. ``setup["D3"]`` is
    the element, and ``to_dataframe`` lists them all.

    Parameters
    ----------
    elements : sequence of elements
        In the order of the beam, with at most one ``WienFilter``, ``RFSolenoid`` or ``Axion``.
        Turn 0 is just behind that driver, or in front of the first element if there is none.
    particle : Particle or str
        A ``Particle``, ``"deuteron"``, ``"proton"`` or ``"helium-3"``.
    momentum : float
        In MeV/c, outside all electric fields.
    edm : float, optional
        The electric dipole moment in e·cm.
    circumference : float, optional
        In m; by default the sum of the lengths.
    clockwise : bool, optional
        Whether the orbit turns about −y, as in MAD-X, and not about +y.
    edm_sign : {"bmt", "paper"}, optional
        The sign of the EDM's tilt: that of Thomas-BMT, or the paper's opposite one.
    notes : sequence of str, optional
        Caveats, which every result repeats.
    orbit : {"fixed", "closed"}, optional
        With ``"fixed"`` the beam stays where it is, whatever the errors. With ``"closed"`` each
        sample finds its own closed orbit, so the ring needs its lengths and its focusing.
    correction : OrbitCorrection, optional
        Steers the closed orbit of each sample.
    momentum_offset : float, optional
        The closed orbit's Δp/p, in fields that stay as they are for ``momentum``. It is refused
        beside a ``Cavity`` that is on.
    knobs : list of Knob and Girder, optional
        Further settings, each of which changes many others.

    Examples
    --------
    >>> from spinkernel import Dipole, Solenoid, WienFilter
    >>> ring = [Dipole("D1", 2 * np.pi, length=100), Solenoid("S1"), WienFilter()]
    >>> setup = Setup(ring, particle="proton", momentum=500).replace(chi1=0.01)
    >>> setup["S1.angle"], round(setup.spin_tune, 4)
    (0.01, 2.0316)
    """

    if TYPE_CHECKING:  # a particle may be given by its name

        def __init__(
            self,
            elements: Sequence[Element],
            *,
            particle: Particle | str,
            momentum: float,
            **optional: Any,
        ) -> None: ...

    def replace(self, **settings: Any) -> Self:
        """A copy with other settings.

        Parameters
        ----------
        **settings
            Any parameter of ``Setup``, a named setting such as ``chi1=0.01``, or an element's, as
            in ``**{"D3.roll": 1e-4}``. Numbers are in the units of the conventions. A pattern
            such as ``"Q*.dy"`` sets every match that is not given by its own name. ``knobs`` takes
            the place of the ring's knobs: one that stays keeps its value, and what the others have
            done stays in the ring. New ``elements`` are taken as they stand, with the knobs at 0.

        Returns
        -------
        Setup
            The changed copy.
        """
        return replaced(self, settings)

    def reversed(self, flip_magnets: bool = False) -> Self:
        """The same hardware and errors, with the beam going the other way.

        The other beam has its own frame: y is still up, and x and z are the opposite. Steerers
        keep the kicks that a ``correction`` has given them for this beam. Each knob drives the
        hardware as before, and a girder's motion is given in the new frame.

        Parameters
        ----------
        flip_magnets : bool, optional
            Reverse the current in every magnet, which a ring needs if magnets bend it. Stray
            fields in a ``FieldRegion`` stay as they are.

        Returns
        -------
        Setup
            With the elements in the other order, and ``clockwise`` the opposite.
        """
        ring = self.split_arcs()
        turned = other_beam(ring, checked_flag("flip_magnets", flip_magnets))
        elements = [dataclasses.replace(element) for element in turned.elements]
        turned = dataclasses.replace(turned, elements=elements, knobs=())
        return with_reversed_knobs(turned, ring, 1.0 if flip_magnets else -1.0)

    def frozen(self, by: str = "momentum") -> Self:
        """A copy in which the spin keeps pointing along the beam.

        Parameters
        ----------
        by : {"momentum", "magnetic"}, optional
            What is changed: the momentum, or the share of magnetic bending in every
            ``ElectricBend``. Read it back as ``.momentum`` or ``["E1.magnetic"]``.

        Returns
        -------
        Setup
            With a spin tune of 0 on the design orbit. The fields scale with the momentum.

        Raises
        ------
        InputError
            If this particle cannot be frozen that way in this ring.
        """
        whole = as_it_stands(self)
        wanted = freezing_settings(self, one_of("by", by, ("momentum", "magnetic")))
        return self.replace(**{n: value - (whole[n] - self[n]) for n, value in wanted.items()})

    def split_arcs(self) -> Self:
        """Replace every arc of ``cosy()`` by its dipoles.

        Returns
        -------
        Setup
            The same ring with each dipole as an element.
        """
        return with_arcs_split(self)

    def __getitem__(self, name: str) -> Any:
        if not self._addresses.find(name):
            ring = self if name in self._addresses.index else self.split_arcs()
            if (index := ring._addresses.index.get(name)) is not None:
                return ring.elements[index]
        return super().__getitem__(name)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or "." in name or not (place := self._addresses.find(name)):
            raise AttributeError(f"a Setup has no attribute {name!r}")
        return self[name] if place[0] == KNOB else getattr(self._owner(place[0]), place[1])

    def __contains__(self, name: object) -> bool:
        """Whether ``setup[name]`` is an element or a setting, or a pattern that matches some."""
        if not isinstance(name, str):
            return False
        rings = (self, self.split_arcs())
        return any(name in ring._addresses.index for ring in rings) or is_setting(self, name)

    def __dir__(self) -> list[str]:
        knobs = filter(str.isidentifier, self._addresses.knob_units)
        return sorted({*super().__dir__(), *self._addresses.aliases, *knobs})

    def _ipython_key_completions_(self) -> list[str]:
        own, split = self._addresses, self.split_arcs()._addresses
        return [*dict.fromkeys([*own.aliases, *own.index, *split.index, *split.every()])]

    def __repr__(self) -> str:
        return as_text(self)

    def _repr_html_(self) -> str:
        return as_html(self)

    def to_dataframe(self) -> pandas.DataFrame:
        """The elements as a table.

        Returns
        -------
        pandas.DataFrame
            One row an element, by name: its ``kind``, the place ``s`` of its exit in m, its
            ``girder`` if the ring has any, and its settings with what knobs and girders add. A
            setting that it lacks is NaN. ``attrs["units"]`` has the columns' units.

        Examples
        --------
        >>> import spinkernel as sk
        >>> elements = sk.cosy(optics=True, QAF=0.01).to_dataframe()
        >>> print(*elements.loc["QAF1", ["kind", "k1l"]])
        Quadrupole 0.17607
        """
        return as_dataframe(self)

    @property
    def beta(self) -> float:
        """The speed over that of light."""
        return _plain(beam(self).beta)

    @property
    def gamma(self) -> float:
        """The Lorentz factor."""
        return _plain(beam(self).gamma)

    @property
    def kinetic_energy(self) -> float:
        """In MeV."""
        return self.momentum**2 / (self.particle.mass * (self.gamma + 1))

    @property
    def f_rev(self) -> float:
        """The revolution frequency on the design orbit, in Hz."""
        return _plain(revolution_frequency(self))

    @property
    def slip_factor(self) -> float:
        """(ΔT/T) / (Δp/p) on the closed orbit, which is 1/γ_t² − 1/γ² in a magnetic ring."""
        return _plain(slip_factor(self))

    @property
    def eta(self) -> float:
        """The EDM as the dimensionless η = 2mc·d / (qħS)."""
        return _plain(beam_of(self.particle, self.momentum, self.edm).eta)

    @property
    def xi(self) -> float:
        """The EDM's tilt of the stable axis in rad: tan ξ = ηβγ / 2ν, with ν = Gγ if magnetic."""
        return _plain(edm_tilt(self))

    @property
    def psi_wf(self) -> float:
        """The amplitude of the driver's spin rotation in rad, signed, at unit amplification."""
        return _plain(
            kick_of(self).size if isinstance(driver(self), Axion) else driver(self).kick(beam(self))
        )

    @property
    def wf_fields(self) -> tuple[float, float]:
        """The Wien filter's ∫E dz in V and ∫B dz in T·m, given or matched, unamplified."""
        element = driver(require_driver(self, "wf_fields"))
        if not isinstance(element, WienFilter):
            raise InputError(f"this ring's driver is a {type(element).__name__}, not a WienFilter")
        return element.e_integral, _plain(element.magnetic_integral(beam(self)))

    @property
    def spin_tune(self) -> float:
        """Signed, and on the branch nearest Gγ, or nearest the design's in an electric ring."""
        return _plain(orbit(self).spin_tune)

    @property
    def f_wf(self) -> float:
        """The driver's frequency at turn 0 in Hz, signed."""
        whole = as_it_stands(self)
        if whole["rf_frequency"] is not None:
            return whole["rf_frequency"]
        return (whole["harmonic"] + self.spin_tune) * self.f_rev + whole["detuning"]

    @property
    def one_turn_matrix(self) -> Floats:
        """The spin's rotation in one turn with the driver off, of shape (3, 3)."""
        x, y, z = np.eye(3)
        return np.array(rotate(turn_of(self), (x, y, z)))

    def solenoid_angle(self, field_integral: Any) -> Any:
        """The spin rotation that a solenoid gives this beam.

        Parameters
        ----------
        field_integral : float or array_like
            In T·m.

        Returns
        -------
        float or numpy.ndarray
            In rad, as ``chi1`` and ``chi2`` take it.
        """
        per_tesla_metre = (1 + self.particle.G) * beam(self).per_tesla_metre
        return _plain(per_tesla_metre * checked_array("field_integral", field_integral))

    def to_json(self) -> str:
        """The whole setup as text.

        Returns
        -------
        str
            JSON, which ``from_json`` turns back into an equal setup.
        """
        elements = ", ".join([e._memo.json or element_to_json(e) for e in self.elements])
        own = {name: value for name, value in vars(self).items() if name not in _STORED_APART}
        fields = "".join(json_fields(type(self), own).values())
        if self.knobs:
            layout = self._memo.layout
            layout.knobs_json = layout.knobs_json or json.dumps([*map(stored_knob, self.knobs)])
            fields += f', "knobs": {layout.knobs_json}'
        if self._dials:
            fields += f', "dials": {json.dumps(self._dials, sort_keys=True)}'
        return f'{{"elements": [{elements}]{fields}}}'

    @classmethod
    def from_json(cls, text: str) -> Self:
        """Read a stored setup.

        Parameters
        ----------
        text : str
            What ``to_json`` wrote, as in a result's ``attrs["setup"]``.

        Returns
        -------
        Setup
            With a fixed orbit, unless the text says otherwise.
        """
        try:
            stored = json.loads(text)
            elements = [element_from_dict(element) for element in stored.pop("elements")]
            dials = {n: checked_number(n, value) for n, value in stored.pop("dials", {}).items()}
            setup = cls(elements, **stored | {"particle": Particle(**stored["particle"])})
            units_and_rules(setup, list(dials))  # raises if one is no setting
            return with_dials(setup, dials)
        except (json.JSONDecodeError, AttributeError, KeyError, TypeError) as error:
            raise InputError(f"this is not a stored setup: {error!r}") from None


def _plain(value: Value) -> Value:
    return value if np.ndim(value) else float(value)


def checked_setup(setup: Any) -> Setup:
    """``setup``, if it is one."""
    if not isinstance(setup, Setup):
        raise InputError(f"setup must be a Setup, such as cosy(), not a {type(setup).__name__}")
    return setup


def require_driver(setup: Any, purpose: str) -> Setup:
    """``setup``, if it is one with an RF element."""
    if not has_driver(checked_setup(setup)):
        raise InputError(
            f"{purpose} needs a WienFilter, an RFSolenoid or an Axion, and this ring has none"
        )
    return setup
