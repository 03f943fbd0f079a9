"""numba's cache of compiled code, made safe against damaged files and full disks."""

import hashlib
import pickle
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from numba.core.caching import CompileResultCacheImpl, FunctionCache
from numba.core.codegen import CPUCodegen
from numba.core.serialize import dumps


def _seal(code: bytes, codegen: Any) -> bytes:
    """Covers the processor too: two kinds of node that share a cache can swap their files."""
    return hashlib.sha256(code + repr(codegen.magic_tuple()).encode()).digest()


class _Sealed(CompileResultCacheImpl):
    """Machine code with a checksum. A block of zeros in it would still load, and then run."""

    def reduce(self, cres: Any) -> tuple[bytes, bytes]:
        code = dumps(super().reduce(cres))
        return _seal(code, cres.codegen), code

    def rebuild(self, target_context: Any, payload: tuple[bytes, bytes]) -> Any:
        seal, code = payload
        if seal != _seal(code, target_context.codegen()):
            return None
        return super().rebuild(target_context, pickle.loads(code))


class CheckedCache(FunctionCache):
    """A cache whose failures cost only time: what cannot be read is compiled again."""

    _impl_class = _Sealed

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            found = super().load_overload(sig, target_context)
        except Exception:  # unpickling damaged bytes can raise anything
            with suppress(OSError):
                self.flush()
            return None
        # Two processes that save at once can give one file to two signatures.
        return found if found is not None and found.signature.args == tuple(sig) else None

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(Exception):  # a full disk, or a damaged index that could not be replaced
            super().save_overload(sig, data)


# These are replaced or called above, so a numba without one must not get this far.
_RELIED_ON = (
    CompileResultCacheImpl.reduce,
    CompileResultCacheImpl.rebuild,
    FunctionCache._impl_class,
    FunctionCache.flush,
    CPUCodegen.magic_tuple,
)


def cached(jit: Callable[..., Any]) -> Any:
    """The dispatcher that ``jit()`` makes, with this cache."""
    dispatcher = jit()
    if not hasattr(dispatcher, "_cache"):  # where cache=True puts numba's own
        return jit(cache=True)
    dispatcher._cache = CheckedCache(dispatcher.py_func)
    return dispatcher
