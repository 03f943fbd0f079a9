"""Finding a module under the name that it had in a release, since a pickle names its modules."""

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType

_MOVED = {
    "fits.knobs": "fits.map.axes",
    "fits.map_record": "fits.map.record",
    "fits.paraboloid": "fits.map.paraboloid",
}


class FormerNames:
    """An entry of ``sys.meta_path``. Python asks it only for modules that it has not found."""

    @classmethod
    def find_spec(cls, name: str, path: object, target: object = None) -> ModuleSpec | None:
        package, _, module = name.partition(".")
        is_moved = package == __package__ and module in _MOVED
        return ModuleSpec(name, cls) if is_moved else None  # type: ignore[arg-type]

    @staticmethod
    def create_module(spec: ModuleSpec) -> None:
        return None

    @staticmethod
    def exec_module(module: ModuleType) -> None:
        present = _MOVED[module.__name__.partition(".")[2]]
        sys.modules[module.__name__] = importlib.import_module(f".{present}", __package__)
