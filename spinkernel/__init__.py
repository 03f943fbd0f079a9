"""Spin dynamics on the closed orbit of a storage ring with an RF Wien filter and solenoids.

The public names are listed in ``__init__.pyi``. Each is imported when it is first used, so that
``import spinkernel`` and ``spinkernel --help`` are instant.
"""

import lazy_loader

from .version import __version__ as __version__

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
