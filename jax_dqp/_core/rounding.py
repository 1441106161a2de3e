"""The rule for rounding in the caller's data, which both paths follow, and its thresholds.

Solve the problem as it is given. Repair rounding only where the given problem fails, or leaves z
undetermined. That happens in three ways:

1. P is singular or indefinite to rounding. The given P still decides wherever its curvature along
   the active constraints is above `curvature_noise`. Less than that counts as none.
2. Constraints that should meet conflict by rounding. Their limits are moved until they agree.
3. Rounding has tilted a direction that no row should see, and z has run along it. `runaway.py`
   finds that, and draws z back.

`rounding` is always the relative error that the type of the data allows, from `rounding_of`.
"""

from typing import Any

import numpy as np

from jax_dqp._core.tolerances import FLOOR, WEAK

# The relative error that a few operations leave in data of each type. These are bounds, about ten
# times the usual error.
FLOAT64_ROUNDING = 1e-14
FLOAT32_ROUNDING = 5e-7
MARGIN = 4  # Rounding may part two rows or limits by this many times their own error.
_SEVERAL = 4  # Fewer long numbers than this may be exact by design, as 1 + 2⁻²⁰ is.

# A negative eigenvalue up to this fraction of P's norm still counts as convex. It covers a product
# such as L @ L.T formed in float32, whatever type it arrives in.
CONVEXITY = 1e-5

# Times the rounding: how far an eigenvalue of P strays, relative to the root of the summed squares
# of its terms. In float32 that is six units in the last place.
_EIGENVALUE_NOISE = 1.5
# Times the rounding, relative to P's diagonal: no curvature above this is noise in that sense. If P
# less this much is definite, no eigenvalue need be computed.
ABOVE_NOISE = 2

# A z is large if the rounding in a row's terms, or in those of Pz, is above this fraction of what
# they add up to. Such a z is examined, since rounding may have put it there. A smaller one is off
# by too little to matter.
SUSPECT = 1e-3
# Above this fraction, rounding z to the caller's type breaks the conditions by about a hundredth.
# The given problem has then failed, however exactly it was solved.
SWAMPED = 0.1


def rounding_of(dtype: np.dtype[Any]) -> float:
    """The relative error that a few operations in this type leave in the data."""
    if dtype.itemsize >= 4:
        return FLOAT32_ROUNDING if dtype.itemsize < 8 else FLOAT64_ROUNDING
    # Narrower types are accumulated in float32 and rounded once or twice: one unit in the last
    # place, which is the first step from 1 that the type can hold.
    steps = 2.0 ** -np.arange(24)
    return float(steps[(1 + steps).astype(dtype).astype(float) == 1 + steps].min())


def rounding_in(values: Any, rounding: float) -> Any:
    """`rounding`, or float32's if the values along the first axis were widened from that type.

    Then all of them fit in it, and several need more than the 16 bits of any number that one types.
    """
    if rounding >= FLOAT32_ROUNDING:
        return rounding
    widened = (values.astype(np.float32) == values).all(axis=0)
    if not (np.count_nonzero(widened) and (long := _is_long(values) & widened).any()):
        return rounding
    steps = np.diff(np.sort(np.abs(values) * long, axis=0), axis=0, prepend=0.0)
    return np.where(np.count_nonzero(steps, axis=0) >= _SEVERAL, FLOAT32_ROUNDING, rounding)[()]


def is_unrounded(values: Any, rounding: float) -> Any:
    """Whether float32 values are all so short that they must be exact, as a stencil's are."""
    return rounding == FLOAT32_ROUNDING and ~_is_long(values).any(axis=0)


def _is_long(values: Any) -> Any:
    """Whether any bit is set after the leading 16 of a float64's 53."""
    return values.view(np.int64) & (2**37 - 1) != 0


def resolution(rounding: float) -> float:
    """Two rows or limits that agree to this fraction are one, and a slack this small may be none.

    Each of the two has its own rounding, and comparing them adds more. In half precision the
    rounding is so coarse that any margin would merge rows that are meant to differ.
    """
    return MARGIN * rounding if rounding <= FLOAT32_ROUNDING else rounding


def curvature_noise(P: Any, directions: Any, curvatures: Any, rounding: float) -> Any:
    """The curvature that rounding in P may have put along each direction, on NumPy or JAX.

    Errors add up at random, so along a unit vector v they come to rounding × √(Σ Pᵢⱼ² vᵢ² vⱼ²).
    They push both ways, so a negative curvature shows that positive ones of its size are noise too.

    P is (count, n, n), `directions` is (count, n, k) with v in its columns, and `curvatures` is
    (count, k) with each v'Pv in ascending order.
    """
    xp, squares = P.__array_namespace__(), directions**2
    typical = xp.sqrt((squares * (P**2 @ squares)).sum(axis=1))
    return xp.maximum(_EIGENVALUE_NOISE * rounding * typical, -2 * curvatures[:, :1])


def is_at_limit(slack: Any, scale: Any, rounding: float) -> Any:
    """The rule for `Solution.active`: a slack is zero if rounding in the data could have made it.

    `scale` is the row's |C||z|, with the floor of `scale_with_floor`. At a degenerate vertex, which
    rows carry multipliers is a solver's choice, so the rule does not look at them.
    """
    return slack <= max(WEAK, resolution(min(rounding, FLOAT32_ROUNDING))) * scale


def scale_with_floor(scale: Any, primal_size: Any) -> Any:
    """A row's |C||z|, raised so that a row whose own variables are all zero has a scale too."""
    return scale + FLOOR * primal_size
