"""The columns of a measured map, under the names that people give them."""

from functools import cache

from ..fits.samples import element_units
from ..tables.headers import Column
from ..units import SETTINGS

# What was measured, in the order of preference.
KINDS = ("strength", "slope", "polarisation", "out_of_plane")
IN_PLANE = "in_plane"  # the second polarisation, which a table of the vertical one may have
FLAGS = ("ok", "clockwise")

_ASK_FOR_UNIT = "If the header names none, give --angle-unit (angle_unit= in Python)"
_IN_TESLA_METRES = f"{_ASK_FOR_UNIT}. A field is named as in 'S1.field_integral [T m]'"
_A_TUNE = "A strength is a tune: divide a frequency in Hz by the revolution frequency"
_ERROR = ("sigma", "err", "error", "uncertainty", "unc", "std")
_FILTER = ("phi_WF", "phi", "phi_rot", "WF_phi", "filter_angle", "Wien_filter_angle", "Wien_angle")
_SOLENOID = ("chi_sol", "chi", "chi_sol1", "chi1_sol", "chi_S1", "xi_sol", "solenoid_angle")
_KNOBS = (
    Column("wf_angle", "rad", _FILTER, required=False, advice=_ASK_FOR_UNIT),
    Column("chi1", "rad", (*_SOLENOID, "S1.angle"), required=False, advice=_IN_TESLA_METRES),
    Column(
        "chi2",
        "rad",
        ("chi_sol2", "chi2_sol", "chi_S2", "S2.angle"),
        required=False,
        advice=f"{_IN_TESLA_METRES}, and a goodness of fit is named χ²",
    ),
)
_POLARISATION = ("polarization", "p_y", "P", "pol", "pol_y", "spin_y", "S_y", "p_v", "asymmetry")
_MEASURED = {
    "strength": (
        "1",
        ("epsilon", "eps", "resonance_strength", "resonance_tune", "epsilon_EDM", "eps_EDM"),
    ),
    "slope": ("1/s", ("initial_slope", "dp_y/dt", "dP/dt", "dS_y/dt")),
    "polarisation": ("1", (*_POLARISATION, "vertical_polarisation", "vertical_polarization")),
    "out_of_plane": (
        "rad",
        ("alpha", "α", "out_of_plane_angle", "angle_out_of_plane", "elevation"),
    ),
    IN_PLANE: (
        "1",
        (
            *("p_h", "p_xz", "p_hor", "pol_h", "p_in_plane"),
            *(f"{way}_polari{s}ation" for way in ("in_plane", "horizontal") for s in "sz"),
        ),
    ),
}
_OF_A_FILL = (
    Column("rf_phase", "rad", ("phase", "phi_rf", "rel_phase", "relative_phase"), required=False),
    Column("spin_azimuth", "rad", ("azimuth", "spin_phase"), required=False),
    Column("fill", None, ("cycle", "run"), required=False),
)
_TIME = Column("time", "s", ("t",))
# A strength does not depend on these, and a table of strengths may use the words otherwise.
_ONLY_FOR_FILLS = ("amplification", "harmonic")
_OF_RESULTS = ("point", "turn", "left", "spin_y", "model", "square")
_NEVER = ("rf_phase", "rf_frequency", "edm", "wf_length")


def _with_error(name: str, required: bool = True, advice: str = "") -> tuple[Column, Column]:
    """A measured column and its error. A bare "error" is that of the required one."""
    unit, aliases = _MEASURED[name]
    errors = tuple(
        alias
        for own in (name, *aliases)
        for error in _ERROR
        for alias in (f"{own}_{error}", f"{error}_{own}", f"d{own}", f"delta_{own}")
    )
    errors = (*_ERROR, *errors) if required else errors
    return (
        Column(name, unit, aliases, required, advice=advice),
        Column(f"{name}_err", unit, errors, False, error_of=name, advice=advice),
    )


@cache
def columns_of(kind: str) -> tuple[Column, ...]:
    """Every column that a table of this kind may have."""
    advice = {"strength": _A_TUNE, "out_of_plane": _ASK_FOR_UNIT}.get(kind, "")
    is_raw = kind != "strength"
    left_out = {*(knob.name for knob in _KNOBS), *_NEVER, *(() if is_raw else _ONLY_FOR_FILLS)}
    a_setting = "It is taken for the ring's setting of that name: if it is not, rename it"
    return (
        *_KNOBS,
        *_with_error(kind, advice=advice),
        *(_with_error(IN_PLANE, required=False) if kind == "polarisation" else ()),
        *([_TIME] if kind in KINDS[2:] else []),
        Column("map", None, ("map_id", "map_no", "map_number", "map_name"), required=False),
        *(_OF_A_FILL if is_raw else ()),
        *(Column(name, None, required=False) for name in (*FLAGS, "particle", "edm_sign")),
        *(
            Column(name, setting.unit, required=False, advice=a_setting)
            for name, setting in SETTINGS.items()
            if name not in left_out
        ),
        # Only a name that cannot be anything else may go without its dot.
        *(
            Column(name, unit, required=False, behind_element="._ " if "integral" in name else ".")
            for name, unit in element_units().items()
        ),
    )


def may_be_a_knob(name: str) -> bool:
    """Whether a further column's name is free: no setting's, and none that a fit looks for."""
    known = (column for kind in KINDS for column in columns_of(kind) if not column.behind_element)
    taken = {*SETTINGS, *_OF_RESULTS, *(column.name for column in known)}
    return name.casefold() not in {word.casefold() for word in taken}


def unit_of(name: str) -> str:
    """The package's unit of a column, or 1."""
    if "." in name:
        return element_units().get(name.rpartition(".")[2], "1")
    units = (c.unit for kind in KINDS for c in columns_of(kind) if c.name == name)
    return next((unit for unit in units if unit), "1")
