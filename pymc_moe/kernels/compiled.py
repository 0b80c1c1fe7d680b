"""How hot loops are compiled, and an exponential that the compiler can vectorise."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.extending import intrinsic

Function = TypeVar("Function", bound=Callable[..., Any])

# Sums may be reordered, which lets them vectorise. NaN and infinity keep their meaning.
_REORDER = {"contract", "reassoc", "arcp", "nsz"}
_jit = partial(numba.njit, error_model="numpy")


def _cached(function: Function, **options: Any) -> Function:
    try:
        return cast(Function, _jit(cache=True, **options)(function))
    except RuntimeError:
        # No folder can be written to, so each process compiles for itself.
        return cast(Function, _jit(**options)(function))


def kernel(function: Function) -> Function:
    """Compile a loop over rows that Python calls, and cache it on disk."""
    return _cached(function, fastmath=_REORDER)


def inner_kernel(function: Function) -> Function:
    """Compile a loop over rows into each kernel that calls it.

    Left as a call, it would exist in several copies that round differently, and the order in which
    they were compiled or loaded would pick one. A seed would then not fix the draws.
    """
    return cast(Function, _jit(fastmath=_REORDER, forceinline=True)(function))


def strict_kernel(function: Function) -> Function:
    """Compile and cache a function whose order of operations guards against overflow."""
    # Options left unset are inherited from whichever kernel calls the function first.
    return _cached(function, fastmath=False, forceinline=False)


@intrinsic
def _float_from_bits(typing_context: Any, bits: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.bitcast(arguments[0], context.get_value_type(numba.float64))

    return numba.float64(numba.int64), generate


@_jit(fastmath={"contract"}, forceinline=True)
def exp_negative(x: float) -> float:
    """Return exp(x) for x ≤ 0, with relative error under 1e-15; zero below -300.

    The C library's ``exp`` is a call that stops a loop from vectorising. The result is only ever
    added to a term of 1, so the cut loses nothing and keeps slow subnormal numbers out.
    """
    clipped = x if x > -300.0 else -300.0
    n = np.floor(clipped * (1.0 / math.log(2.0)) + 0.5)
    # log 2 in two parts, so that the first product is exact.
    r = clipped - n * 6.93147180369123816490e-01 - n * 1.90821492927058770002e-10
    r2 = r * r
    even = 1 / 720 + r2 * (1 / 40320 + r2 * (1 / 3628800 + r2 * (1 / 479001600)))
    even = 1.0 + r2 * (1 / 2 + r2 * (1 / 24 + r2 * even))
    odd = 1 / 5040 + r2 * (1 / 362880 + r2 * (1 / 39916800))
    odd = 1.0 + r2 * (1 / 6 + r2 * (1 / 120 + r2 * odd))
    value = (even + r * odd) * _float_from_bits((np.int64(np.int32(n)) + 1023) << 52)
    return value if x > -300.0 else 0.0
