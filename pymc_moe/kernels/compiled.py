"""How hot loops are compiled, and an exponential and logarithm that vectorise.

A *kernel* is a function that numba compiles. Its decorator says who may call it, and how it rounds:

- Python may call a ``kernel``, an ``in_place_kernel`` or a ``strict_kernel``. Only other kernels
  may call an ``inner_kernel`` or an ``inner_strict_kernel``.
- The two strict kinds keep the order of arithmetic as it is written. The others may reorder it.
"""

import gc
import hashlib
import math
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.extending import intrinsic

Function = TypeVar("Function", bound=Callable[..., Any])
Result = TypeVar("Result")

# Sums may be reordered, which lets them vectorise. NaN and infinity keep their meaning.
_REORDER = {"contract", "reassoc", "arcp", "nsz"}
_jit = partial(numba.njit, error_model="numpy", no_cfunc_wrapper=True)
# ``_nrt`` is numba's counting of references, which making an array needs. Without that and a
# wrapper for Python, code compiles sooner and slices are free. Only kernels may call such code: a
# call from Python crashes the process.
_INNER = {"_nrt": False, "no_cpython_wrapper": True}


def _without_gc(work: Callable[..., Result], *arguments: object) -> Result:
    """Call ``work`` with the garbage collector paused.

    Compiling would set it off often, and each time it would go through all of PyMC's objects.
    """
    if not gc.isenabled():
        return work(*arguments)
    gc.disable()
    try:
        return work(*arguments)
    finally:
        gc.enable()


@cache
def _source_digest() -> str:
    """Return a hash of the source of all kernels."""
    sources = (path.read_bytes() for path in sorted(Path(__file__).parent.rglob("*.py")))
    return hashlib.sha256(b"".join(sources)).hexdigest()[:12]


def _cached(function: Function, **options: object) -> Function:
    """Compile a function, with a cache on disk that a change to any kernel makes stale."""
    # numba names a cache after its function, and checks only that function's own file for changes.
    # But code from other files is compiled into it too, so the name gets a hash of them all.
    function.__qualname__ += f"_{_source_digest()}"
    try:
        compiled = _jit(cache=True, **options)(function)
    except RuntimeError:
        # No folder can be written to, so each process compiles for itself.
        compiled = _jit(**options)(function)
    if hasattr(compiled, "compile"):  # not under NUMBA_DISABLE_JIT
        compiled.compile = partial(_without_gc, compiled.compile)
    return cast(Function, compiled)


def kernel(function: Function) -> Function:
    """Compile a loop over rows that Python calls, and cache it on disk."""
    return _cached(function, fastmath=_REORDER, nogil=True, _nrt=True)


def inner_kernel(function: Function) -> Function:
    """Compile a loop over rows into each kernel that calls it.

    Left as a call, it would exist in several copies that round differently, and the order in which
    they were compiled or loaded would pick one. A seed would then not fix the draws. It can neither
    make nor return arrays.
    """
    return cast(Function, _jit(fastmath=_REORDER, forceinline=True, **_INNER)(function))


def strict_kernel(function: Function) -> Function:
    """Compile and cache a function whose order of operations guards against overflow."""
    # Options left unset are inherited from whichever kernel calls the function first.
    return _cached(function, fastmath=False, forceinline=False, _nrt=True)


def in_place_kernel(function: Function) -> Function:
    """Compile a :func:`kernel` that neither makes nor returns arrays."""
    return _cached(function, fastmath=_REORDER, nogil=True, _nrt=False)


def inner_strict_kernel(function: Function) -> Function:
    """Compile a strict kernel that only other kernels call, and that makes no arrays."""
    return cast(Function, _jit(fastmath=False, forceinline=False, **_INNER)(function))


@intrinsic
def _same_bits(typing_context: Any, value: Any) -> Any:
    """Read a float's bits as an integer, or the reverse."""
    other = numba.int64 if value == numba.float64 else numba.float64

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.bitcast(arguments[0], context.get_value_type(other))

    return other(value), generate


@_jit(fastmath={"contract"}, forceinline=True, _nrt=False)
def exp_negative(x: float) -> float:
    """Return exp(x) for x ≤ 0, with relative error under 1e-15; zero below -300.

    The C library's ``exp`` is a call that stops a loop from vectorising. The result is only ever
    added to a term of 1, so the cut loses nothing and keeps slow subnormal numbers out.
    """
    clipped = x if x > -300.0 else -300.0
    # exp(x) = 2ⁿ exp(r), where n is the whole number nearest to x / log 2.
    # Adding 1.5 · 2⁵² rounds a float to that whole number, which the sum's last bits then hold.
    shifted = clipped * (1.0 / math.log(2.0)) + 1.5 * 2.0**52
    n = shifted - 1.5 * 2.0**52
    # log 2 in two parts, so that the first product is exact.
    r = clipped - n * 6.93147180369123816490e-01 - n * 1.90821492927058770002e-10
    # Taylor's series, in parts that need not wait for each other.
    r2 = r * r
    r4 = r2 * r2
    low = 1.0 + r + r2 * (1 / 2 + r * (1 / 6))
    middle = 1 / 24 + r * (1 / 120) + r2 * (1 / 720 + r * (1 / 5040))
    high = 1 / 40320 + r * (1 / 362880) + r2 * (1 / 3628800 + r * (1 / 39916800))
    series = low + r4 * (middle + r4 * (high + r4 * (1 / 479001600)))
    # Adding n to the exponent's bits multiplies by 2ⁿ.
    value = _same_bits(_same_bits(series) + (_same_bits(shifted) << 52))
    return value if x > -300.0 else 0.0


@_jit(fastmath={"contract"}, forceinline=True, _nrt=False)
def log_positive(x: float) -> float:
    """Return log(x) for a positive normal float, with relative error under 1e-15."""
    # x = 2ⁿm with m between √½ and √2, where log m = 2 artanh((m − 1) / (m + 1)).
    # The hexadecimal constant is the bits of √½, and the exponent's bits begin at 52.
    n = (_same_bits(x) - 0x3FE6A09E667F3BCD) >> 52
    m = _same_bits(_same_bits(x) - (n << 52))
    s = (m - 1.0) / (m + 1.0)
    z = s * s
    tail = 1 / 11 + z * (1 / 13 + z * (1 / 15 + z * (1 / 17 + z * (1 / 19))))
    series = 1.0 + z * (1 / 3 + z * (1 / 5 + z * (1 / 7 + z * (1 / 9 + z * tail))))
    return np.int32(n) * math.log(2.0) + 2.0 * s * series


@inner_kernel
def weighted_log_sum(values: np.ndarray, weight: np.ndarray, n: int) -> float:
    """Return Σ weight · log(values) over the first n, for values between 1/100 and 100."""
    total = 0.0
    # The product of 128 such values stays within a float's range.
    for first in range(0, n, 128):
        part = values[first:]
        w = weight[first:]
        product = 1.0
        inequality = 0.0
        for i in range(min(128, n - first)):
            product *= part[i]
            inequality += abs(w[i] - w[0])
        if inequality == 0.0:
            # Where the weights are equal, one logarithm serves many rows.
            total += w[0] * math.log(product)
        else:
            for i in range(min(128, n - first)):
                total += w[i] * log_positive(part[i])
            # log_positive turns NaN and infinity into numbers; this lets them show.
            total += 0.0 * product
    return total
