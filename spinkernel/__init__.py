"""Spin dynamics on the closed orbit of a storage ring with an RF Wien filter and solenoids.

Work goes in three steps. Make a ring with `cosy`, `Setup` or `read_tfs`. Measure something in it,
for one ring or for a scan of its settings, with a function such as `spin_orbit`, `track` or
`resonance_strength`. Then fit, `plot` or `save` the result, which is an ``xarray.Dataset``.

Angles are in rad, lengths in m, times in s, momenta in MeV/c and electric dipole moments (EDMs)
in e·cm. ``help()`` on any name gives its parameters and an example.

Examples
--------
>>> import numpy as np, spinkernel as sk
>>> angles = np.linspace(-1e-3, 1e-3, 5)
>>> ring = sk.cosy(edm=1e-18)
>>> strengths = sk.resonance_strength(ring, scan={"wf_angle": angles, "chi1": angles})
>>> print(f"{sk.fit_map(strengths).edm.n:.3e} e·cm")
1.000e-18 e·cm
"""

import sys

import lazy_loader

from .moved import FormerNames
from .version import __version__ as __version__

# The public names are listed in __init__.pyi. Each is imported when it is first used, so that
# `import spinkernel` and `spinkernel --help` are instant.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

sys.meta_path.append(FormerNames)
