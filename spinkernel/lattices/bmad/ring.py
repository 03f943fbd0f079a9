"""The design and the errors of a Bmad lattice, from its tracking elements.

Overlays, girders and superposition have already acted on those.
"""

import cmath
import itertools
import math
import os
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ...errors import InputError, one_of, unknown
from ...kernels.arrays import Floats
from ...model.particle import Particle, beam_of
from ..design import Design, Reference, table_of
from ..twiss.rows import listed, not_modelled
from ..variables import State, slopes_of
from .elements import FREE, Cells, Ele, Foreign, Terms, has_other_ends, motion_of, row_of
from .tao import NAME, Ask, Reply, asking, running

_ALWAYS = (
    *("ANGLE", "TILT", "E1", "E2", "HGAP", "FINT", "K0L", "K0SL", "K1L", "K2L", "KSI", "LRAD"),
    *("HKICK", "VKICK", "VOLTAGE", "PT", "X", "PX", "Y", "PY"),
)
_ASKED = ("gen_attribs", "multipoles", "head", "methods", "elec_multipoles")
# In a reply on multipoles, the column of a_n in the element's own frame. That of b_n follows it.
_A_COLUMN = {"multipole": 5, "ab_multipole": 1}
_NO_SHIFT, _ONE_MOMENTUM = 1e-12, 1e-9
_ALIVE = 1
_BARE_EXPONENT = re.compile(r"(?<=\d)(?=[+-]\d{3}$)")


def design_in_file(
    path: str | os.PathLike[str], sequence: str | None, variables: list[str]
) -> Design:
    with running(path, sequence) as (ask, warnings):
        notes = [f"Bmad warns: {listed([*map(repr, warnings)], 5)}."] * bool(warnings)
        return _Branch(ask, 0, str(path)).design(variables, notes, is_ours=True)


def design_in_tao(tao: Any, sequence: str | None, variables: list[str]) -> Design:
    ask = asking(tao)
    branches = [line[1] for line in ask(["pipe lat_branch_list 1"])[0] if len(line) > 1]
    if not branches:
        raise InputError("this Tao has no lattice")
    name = one_of("sequence", sequence.upper(), branches) if sequence else branches[0]
    branch = _Branch(ask, branches.index(name), f"the Bmad branch {name}")
    return branch.design(variables, [], is_ours=False)


def _values(reply: Reply) -> dict[str, Any]:
    """From lines such as ``K1;REAL;T;0.3``."""
    kinds: dict[str, Any] = {"REAL": _number, "INT": int, "LOGIC": "T".__eq__, "ENUM": str.lower}
    kinds["SPECIES"] = str
    lines = (line for line in reply if len(line) == 4 and line[1] in kinds)
    return {name.upper(): kinds[kind](value) for name, kind, _, value in lines}


def _numbers(reply: Reply) -> list[list[float]]:
    return [[*map(_number, line)] for line in reply if line[0].isdigit()]


def _number(text: str) -> float:
    """Fortran leaves the E out of an exponent with three digits."""
    return float(_BARE_EXPONENT.sub("E", text))


def _poles(reply: Reply, key: str) -> dict[int, complex]:
    if not _values(reply).get("MULTIPOLES_ON", True):
        return {}
    a = _A_COLUMN.get(key, 3)
    return {int(line[0]): complex(line[a + 1], line[a]) for line in _numbers(reply)}


def _terms(reply: Reply) -> Terms:
    lines = (line for line in reply if len(line) == 9 and _number(line[2]))
    return {(int(line[0]), tuple(map(int, line[3:]))): _number(line[2]) for line in lines}


class _Branch:
    def __init__(self, ask: Ask, index: int, source: str) -> None:
        self.ask, self.index, self.source = ask, index, source
        about, lines, common = ask(
            [f"pipe branch1 1@{index}", "pipe lat_branch_list 1", "pipe bmad_com"]
        )
        self.about, self.common = _values(about), _values(common)
        self.count = int(lines[index][2]) + 1
        species = self.about["PARAM.PARTICLE"]
        self.mass, self.charge, G = (
            _numbers(reply)[0][1]
            for reply in ask(
                [
                    f"pipe evaluate {of}_of({species})"
                    for of in ("mass", "charge", "anomalous_moment")
                ]
            )
        )
        self.momentum = float(self.table("ele.p0c")[0, 0])
        own = beam_of(Particle(self.mass * 1e-6, self.charge, G, 0.5), self.momentum * 1e-6, 0.0)
        self.beam = own._replace(eta=self.common["ELECTRIC_DIPOLE_MOMENT"])

    def listing(self, what: str) -> Reply:
        return self.ask([f"pipe lat_list 1@{self.index}>>0:{self.count - 1}|model {what}"])[0]

    def table(self, what: str) -> Floats:
        return np.array([[*map(_number, line)] for line in self.listing(what)])

    def design(self, variables: list[str], notes: list[str], *, is_ours: bool) -> Design:
        if self.about["PARAM.GEOMETRY"] != "closed":
            raise InputError(f"{self.source} is no ring: it needs parameter[geometry] = closed")
        tracked = self.about["PARAM.DEFAULT_TRACKING_SPECIES"]
        if tracked.lower() not in ("ref_particle", self.about["PARAM.PARTICLE"].lower()):
            raise InputError(
                f"{self.source} tracks another particle than its own, {tracked}: leave out "
                "default_tracking_species. setup.reversed() gives the other beam"
            )
        eles = self.elements()
        rows, raised = self.rows(eles)
        slopes = self.slopes(variables, eles)
        if is_ours:
            self.ask(["set bmad_com radiation_damping_on = F", "set global rf_on = F"])
        reference = self.reference(raised)
        if other := [ele.name for ele in eles if has_other_ends(ele)]:
            notes.append(
                "In Bmad the spin feels no end fields in these bends, or other ones than here, so "
                f"its axis may differ by some 1e-6: {listed(other)}."
            )
        names = {name: None for cells, _ in rows for name in cells} | dict.fromkeys(_ALWAYS)
        columns = {name: [cells.get(name, 0.0) for cells, _ in rows] for name in names}
        columns |= {"NAME": [e.name for e in eles], "S": [*itertools.accumulate(columns["L"])]}
        headers = {"MASS": self.mass * 1e-9, "CHARGE": self.charge, "P0C": self.momentum}
        errors = [{name: value for name, value in own.items() if value} for _, own in rows]
        table = table_of(self.source, headers, columns)
        return Design(table, errors, notes, slopes, reference, self.beam.eta)

    def elements(self, known: Sequence[Ele] = ()) -> list[Ele]:
        """Those among the ``known`` that nothing controls are not asked for again."""
        listings = (self.listing(f"ele.{what}") for what in ("name", "key", "l"))
        eles = [Ele(n[0], k[0].lower(), _number(s[0])) for n, k, s in zip(*listings, strict=True)]
        same = {i for i, ele in enumerate(known) if ele["SLAVE_STATUS"] == "free"}
        eles = [known[i] if i in same else ele for i, ele in enumerate(eles)]
        asked = (i for i, ele in enumerate(eles) if ele.key not in FREE and i not in same)
        places = {f"{self.index}>>{i}": eles[i] for i in asked}
        self.describe(places)
        slaves = {at: e for at, e in places.items() if e["SLAVE_STATUS"] == "super_slave"}
        self.add_poles_of_lords(slaves)
        return eles

    def describe(self, places: Mapping[str, Ele]) -> None:
        replies = iter(self.ask([f"pipe ele:{what} 1@{at}" for at in places for what in _ASKED]))
        for at, ele in places.items():
            general, poles, head, methods, electric = itertools.islice(replies, len(_ASKED))
            ele.attributes = _values(head) | _values(methods) | _values(general)
            ele.poles, ele.is_electric = _poles(poles, ele.key), bool(_poles(electric, ""))
            if ele.key == "taylor":
                maps = self.ask([f"pipe ele:taylor 1@{at}", f"pipe ele:spin_taylor 1@{at}"])
                ele.orbit_map, ele.spin_map = map(_terms, maps)

    def add_poles_of_lords(self, slaves: Mapping[str, Ele]) -> None:
        """The pieces of a magnet have its attributes, but its multipoles stay with it."""
        lords: dict[str, Ele] = {}
        over: dict[str, list[Ele]] = {at: [] for at in slaves}
        for at, reply in zip(
            slaves, self.ask([f"pipe ele:lord_slave 1@{at}" for at in slaves]), strict=True
        ):
            whose = None
            for role, place, name, key, status in (line for line in reply if len(line) == 5):
                whose = place if role == "Element" else whose
                if role == "Lord" and whose == at and status == "Super_Lord":
                    over[at].append(lords.setdefault(place, Ele(name, key.lower(), 0.0)))
        self.describe(lords)
        for at, slave in slaves.items():
            slave.poles = {}
            for lord in (lord for lord in over[at] if lord["IS_ON"] and lord["L"]):
                slave.is_electric |= lord.is_electric
                if lord["FIELD_CALC"] in ("fieldmap", "custom"):
                    slave.attributes["FIELD_CALC"] = lord["FIELD_CALC"]
                for n, pole in lord.poles.items():
                    turn = cmath.exp(1j * (n + 1) * (slave.tilt - lord.tilt))
                    share = pole * turn * slave.length / lord["L"]
                    slave.poles[n] = slave.poles.get(n, 0j) + share

    def rows(
        self, eles: Sequence[Ele]
    ) -> tuple[list[tuple[Cells, dict[str, float]]], list[complex]]:
        """Cells and errors, and how far patches have shifted the frame behind each element."""
        rows, foreign, raised, shifts, patch = [], [], 0j, [], ""
        for ele in eles:
            try:
                cells, errors = row_of(ele, self.beam)
            except Foreign as error:
                foreign.append(f"{ele.name} ({error})")
                continue
            if ele.key == "patch" and (step := complex(ele["X_OFFSET"], ele["Y_OFFSET"])):
                raised, patch = raised + step, ele.name
                raised *= abs(raised) > _NO_SHIFT
            if cells.get("ANGLE") and abs((raised * cmath.exp(-1j * ele.tilt)).real) > _NO_SHIFT:
                foreign.append(f"{patch} (a patch that is not undone before the next bend)")
                raised = 0j
            rows.append((cells, errors | motion_of(ele, cells, raised, is_linear=False)))
            shifts.append(raised)
        foreign += [f"{patch} (a patch that no other undoes)"] * bool(raised)
        if foreign:
            raise not_modelled(self.source, foreign)
        return rows, shifts

    def reference(self, raised: list[complex]) -> Reference:
        found = self.table(",".join(f"orbit.vec.{n}" for n in "12346") + ",orbit.state")
        tunes = self.table("ele.a.phi,ele.b.phi")[-1] / math.tau
        is_stable = _values(self.ask([f"pipe branch1 1@{self.index}"])[0])["PARAM.STABLE"]
        if not is_stable or (found[:, 5] != _ALIVE).any() or np.ptp(found[:, 4]) > _ONE_MOMENTUM:
            return Reference("Bmad")
        orbit = found[:, :4] + np.array([[z.real, 0.0, z.imag, 0.0] for z in raised])
        # One by one, since pytao cuts off the long lines of a listing
        replies = self.ask(
            [f"pipe ele:mat6 1@{self.index}>>{i} mat6" for i in range(1, self.count)]
        )

        def rays() -> Floats:
            first = np.eye(4)
            steps = np.array([[[*map(_number, line[3:7])] for line in one[:4]] for one in replies])
            return np.array(
                [first, *itertools.accumulate(steps, lambda m, s: s @ m, initial=first)]
            )

        delta = float(found[0, 4])
        return Reference("Bmad", np.vstack([orbit[:1], orbit]), tuple(tunes), rays, delta)

    def slopes(self, variables: list[str], eles: list[Ele]) -> dict[str, State]:
        controls = {name: self.control(name) for name in variables}

        def put(values: Mapping[str, float]) -> None:
            self.ask([f"set element 1@{controls[n][0]} = {v!r}" for n, v in values.items()])

        def state_at(values: Mapping[str, float]) -> State:
            try:
                put(values)
                now = self.elements(eles) if values else eles
            finally:
                put({name: controls[name][1] for name in values})
            state = State()
            for index, ele in enumerate(now):
                try:
                    cells, errors = row_of(ele, self.beam)
                except Foreign as error:
                    raise not_modelled(self.source, [f"{ele.name} ({error})"]) from None
                if ele.key != "sbend":
                    cells["TILT"] = ele.tilt
                errors |= motion_of(ele, cells, 0j, is_linear=True)
                del cells["KEYWORD"]
                state |= {(index, column): k for column, k in (cells | errors).items() if k}
            return state

        values = {name: value for name, (_, value) in controls.items()}
        return slopes_of(values, state_at, [e.name for e in eles], "See what its overlay controls")

    def control(self, name: str) -> tuple[str, float]:
        """An overlay or a group with its variable, as Tao's ``set`` takes them, and the value."""
        overlays, groups = self.ask(
            [f"pipe lat_list 1@{key}::*|model ele.name" for key in ("overlay", "group")]
        )
        known = [line[0] for line in overlays + groups if line[0] != "INVALID"]
        lord, variable = name.upper(), None
        if lord not in known:
            lord, _, variable = lord.rpartition(".")
        if lord not in known or not NAME.fullmatch(lord):
            raise unknown("overlay or group", name, known)
        reply = self.ask([f"pipe ele:control_var 1@{lord}"])[0]
        values = {line[1]: _number(line[2]) for line in reply if len(line) > 2}
        if variable is None and len(values) > 1:
            choices = " or ".join(f"{name}.{one.lower()}" for one in values)
            raise InputError(f"{name} has several variables: name {choices} as the knob")
        variable = one_of(f"variable of {lord}", variable or next(iter(values)), values)
        return f"{lord} {variable}", values[variable]
