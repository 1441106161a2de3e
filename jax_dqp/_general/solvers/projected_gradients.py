"""A proposer that needs only products, for problems whose inequalities are mostly bounds.

It repeats a cycle, as in Moré and Toraldo (1991):

1. Accelerated projected gradients (FISTA, with restarts) find the bounds that are active.
2. Conjugate gradients take a rough Newton step in the other variables.
3. The rows, which those two see as an augmented Lagrangian, get new multipliers.

It ends once a Newton step leaves the active set as it was and the residuals are small. Its budget
is a number of products and never a time, so the result does not depend on the machine. If the
residuals stop falling, it reports that there is no solution, which the search then examines.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, cg, lsqr

from jax_dqp._core.problem import Array, Operator, largest
from jax_dqp._core.runtime.lazy import cached_property
from jax_dqp._core.tolerances import NEAR, TINY
from jax_dqp._general.linalg.fill import many_products
from jax_dqp._general.linalg.products import product_with
from jax_dqp._general.operators import absolute
from jax_dqp._general.solvers.form import Form, Reply, verdict_of

# Step 1 looks at its progress once in this many steps, which costs about one more.
_CHECKED = 10
# The first time, it goes on until a step is this fraction of z.
_FIRST_MOVE = 1e-4
# Step 2 lowers the gradient by this factor at most, since the active set may still be wrong.
_NEWTON_REDUCTION = 1e-2
# These fractions of its step are tried in turn.
_FRACTIONS = 0.25 ** np.arange(5)
# Ties can change sides for ever, so it also ends at this fraction of `tol`.
_WITH_TIES = 1e-3
# The rows' weights grow by this factor whenever their violation has not fallen by as much, up to
# the second. Beyond that, step 1 would be a hundred times slower than with no rows.
_GROWTH, _HEAVIEST = 4, 1e4
# Steps of power iteration for the step length, and a margin for what they miss.
_POWER_STEPS, _MARGIN = 8, 1.2
# Steps of least squares for a guess's multipliers, which need only a digit or two.
_FITTING_STEPS = 20


class _Budget:
    """Counts the products. Of the `total`, it releases `patience` each time the error halves."""

    def __init__(self, total: int, patience: int) -> None:
        self.used, self._total, self._patience = 0, total, patience
        self._released, self._error = min(total, patience), np.inf

    @property
    def left(self) -> int:
        return self._released - self.used

    @property
    def stalled(self) -> bool:
        return self._released <= self.used < self._total

    def note(self, error: float) -> None:
        if error < self._error / 2:
            self._released, self._error = min(self._total, self.used + self._patience), error


@dataclass(frozen=True)
class _Lagrangian:
    """The objective, plus ½ wᵢ · distance((Mz)ᵢ + yᵢ/wᵢ, [lowerᵢ, upperᵢ])² for each row."""

    form: Form
    times_P: Callable[[Array], Array]
    M: Operator  # A above C.
    lower: Array
    upper: Array
    weights: Array  # w.
    y: Array
    budget: _Budget

    @cached_property
    def Mt(self) -> Operator:
        return self.M.T

    def multipliers(self, z: Array) -> Array:
        shifted = self.M @ z + self.y / self.weights
        return self.weights * (shifted - shifted.clip(self.lower, self.upper))

    def gradient(self, z: Array) -> Array:
        self.budget.used += 1
        gradient = self.times_P(z)
        gradient += self.form.q
        if self.y.size:
            gradient += self.Mt @ self.multipliers(z)
        return gradient

    def hessian_product(self, v: Array, weights: Array) -> Array:
        self.budget.used += 1
        product = self.times_P(v)
        if self.y.size:
            product += self.Mt @ (weights * (self.M @ v))
        return product

    def rise(self, z: Array, gradient: Array, new: Array, new_gradient: Array) -> float:
        """Its value at `new` less that at z. The trapezoid rule is exact but for rows' kinks."""
        move, before, after = new - z, self.multipliers(z), self.multipliers(new)
        kinks = (before + after) @ ((after - before) / self.weights - self.M @ move)
        return float((gradient + new_gradient) @ move + kinks) / 2

    def projected(self, z: Array) -> Array:
        """Moves z within its bounds, in place."""
        return np.minimum(np.maximum(z, self.form.lb, out=z), self.form.ub, out=z)

    def free(self, z: Array) -> Array:
        return (self.form.lb < z) & (z < self.form.ub)


class _NewtonStep(NamedTuple):
    z: Array
    gradient: Array
    wasted: int  # Its products, if no part of it was of use. Step 1 then gets as many.


def solve(form: Form, settings: dict[str, Any]) -> Reply:
    """The settings are "tol", for the relative residuals, and "max_iter", for the products."""
    budget = _Budget(settings["max_iter"], many_products(len(form.q)))
    with product_with(form.P) as times_P:
        return _minimise(_lagrangian_of(form, times_P, budget), settings["tol"])


def _minimise(lagrangian: _Lagrangian, tol: float) -> Reply:
    form, budget = lagrangian.form, lagrangian.budget
    lengths, heaviest = _step_lengths(lagrangian), _HEAVIEST * lagrangian.weights
    z = lagrangian.projected(np.zeros(len(form.q)) if form.guess is None else form.guess.copy())
    if form.guess is not None and lagrangian.y.size:
        lagrangian = replace(lagrangian, y=_fitted_multipliers(lagrangian, z))
    z = _accelerated(lagrangian, z, lengths, least_move=_FIRST_MOVE)
    last_violation = np.inf
    while True:
        free, held = lagrangian.free(z), lagrangian.multipliers(z) != 0
        z, gradient, wasted = _newton(lagrangian, z, free, held, lengths)
        y, ahead = lagrangian.multipliers(z), lagrangian.projected(z - lengths * gradient)
        steady = np.array_equal(lagrangian.free(ahead), free) and np.array_equal(y != 0, held)
        slope = max(largest(gradient - form.q), largest(form.q)) + TINY
        terms = absolute(lagrangian.M) @ np.abs(z) + largest(z) + TINY
        violation = largest((y - lagrangian.y) / lagrangian.weights / terms)
        error = max(largest((ahead - z) / lengths) / slope, violation)
        converged = error <= (tol if steady and not wasted else _WITH_TIES * tol)
        budget.note(error)
        if converged or budget.left <= 0 or not np.isfinite(error):
            break
        if violation == error:  # z is as near to the minimum as these multipliers deserve.
            lagrangian = replace(lagrangian, y=y)
            if violation > last_violation / _GROWTH and (lagrangian.weights < heaviest).all():
                lagrangian = replace(lagrangian, weights=_GROWTH * lagrangian.weights)
                lengths = _step_lengths(lagrangian)
            last_violation = violation
        if wasted or not steady:
            z = _accelerated(lagrangian, ahead, lengths, least_steps=wasted)
    y = np.concatenate([y, -gradient * ~lagrangian.free(ahead)])
    verdict = verdict_of(converged, budget.stalled or not np.isfinite(error))
    return Reply(verdict, f"{budget.used} products", z, y, iterations=budget.used)


def _lagrangian_of(form: Form, times_P: Callable[[Array], Array], budget: _Budget) -> _Lagrangian:
    """Each row's first weight gives it the largest curvature that a variable has."""
    M = sp.vstack([sp.csr_array(form.A), sp.csr_array(form.C)], format="csr")
    weights = largest(form.P.diagonal()) / (M**2 @ np.ones(len(form.q)))
    lower, upper = np.append(form.b, form.lower), np.append(form.b, form.upper)
    return _Lagrangian(form, times_P, M, lower, upper, weights, 0 * weights, budget)


def _fitted_multipliers(lagrangian: _Lagrangian, z: Array) -> Array:
    """For a guess: those of its active rows that best cancel the gradient in its free variables."""
    values, margin = lagrangian.M @ z, NEAR * (absolute(lagrangian.M) @ np.abs(z))
    held = (values <= lagrangian.lower + margin) | (values >= lagrangian.upper - margin)
    G = sp.diags_array(1.0 * held) @ lagrangian.M @ sp.diags_array(1.0 * lagrangian.free(z))
    return lsqr(G.T, -lagrangian.times_P(z) - lagrangian.form.q, iter_lim=_FITTING_STEPS)[0]


def _step_lengths(lagrangian: _Lagrangian) -> Array:
    """One for each variable, so that their inverses outweigh the Hessian.

    The sums of its rows' magnitudes always do. Where signs cancel they are far too large, so power
    iteration finds by how much.
    """
    ones, abs_M = np.ones(len(lagrangian.form.q)), absolute(lagrangian.M)
    sums = absolute(lagrangian.form.P) @ ones + abs_M.T @ (lagrangian.weights * (abs_M @ ones))
    sums[sums == 0] = largest(sums)
    v, root = np.random.default_rng(0).standard_normal(len(ones)), sums**-0.5
    for _ in range(_POWER_STEPS):
        v = root * lagrangian.hessian_product(root * v / np.linalg.norm(v), lagrangian.weights)
    return 1 / (min(_MARGIN * float(np.linalg.norm(v)), 1.0) * sums)


def _accelerated(
    lagrangian: _Lagrangian, z: Array, lengths: Array, least_move: float = 0, least_steps: int = 0
) -> Array:
    """Step 1, until the active set rests, or a move is only the fraction `least_move` of z."""
    ahead, momentum, steps, free = z, 1.0, 0, lagrangian.free(z)
    while lagrangian.budget.left > 0:
        new = lagrangian.gradient(ahead)
        new *= lengths
        lagrangian.projected(np.subtract(ahead, new, out=new))
        move, steps = new - z, steps + 1
        if steps % _CHECKED == 0 and steps >= least_steps:
            was_free, free = free, lagrangian.free(new)
            if np.array_equal(was_free, free) or not largest(move) > least_move * largest(new):
                return new
        # The momentum is dropped once it points uphill (O'Donoghue and Candès, 2015).
        before = 1.0 if (ahead - new) @ move > 0 else momentum
        momentum = (1 + np.sqrt(1 + 4 * before**2)) / 2
        move *= (before - 1) / momentum
        z, ahead = new, np.add(new, move, out=move)
    return z


def _newton(
    lagrangian: _Lagrangian, z: Array, free: Array, held: Array, lengths: Array
) -> _NewtonStep:
    """Step 2, with the `held` rows taken as equalities."""
    weights = lagrangian.weights * (held | (lagrangian.lower == lagrangian.upper))
    shape, mask, budget = (len(z), len(z)), free * 1.0, lagrangian.budget

    def product(v: Array) -> Array:
        image = lagrangian.hessian_product(v, weights)
        return np.multiply(image, mask, out=image)

    before, gradient = budget.used, lagrangian.gradient(z)
    step, _ = cg(
        LinearOperator(shape, product, dtype=float),
        -gradient * mask,
        rtol=_NEWTON_REDUCTION,
        # With too many variables free it has no solution, so it may only double the work.
        maxiter=max(min(budget.left, budget.used), 1),
        M=LinearOperator(shape, lambda v: lengths * v, dtype=float),
    )
    # Beyond a bound or a row's limit the model is wrong, and whole steps can cycle.
    for fraction in _FRACTIONS:
        new = lagrangian.projected(z + fraction * step)
        new_gradient = lagrangian.gradient(new)
        if lagrangian.rise(z, gradient, new, new_gradient) <= 0:
            return _NewtonStep(new, new_gradient, 0)
    return _NewtonStep(z, gradient, budget.used - before)
