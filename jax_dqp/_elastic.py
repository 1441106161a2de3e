"""`elastic` as an ordinary QP with slack variables.

    min ½z'Pz + q'z + ρ·Σs   s.t.   Az - s₁ + s₂ = b,   Cz - s₃ ≤ d,   Cz + s₄ ≥ d_lower,   s ≥ 0

It is built in JAX, so the derivative rules, smoothing and warm starts need know nothing of it.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jax_dqp._arguments import Arguments
from jax_dqp._host.problem import Guess, Layout, Matrix, Problem
from jax_dqp._matrix import entries, join, matvec
from jax_dqp._solution import Solution

_OUTSIDE = 2**30  # An index that stays padding after a shift.


class Lifting(NamedTuple):
    given: Layout
    # One copy of C for each kind of limit that the caller gave: +1 upper, -1 lower. Separate
    # copies keep the problem feasible even where the limits cross.
    sides: tuple[int, ...]

    @property
    def slacks(self) -> int:
        return 2 * self.given.p + len(self.sides) * self.given.m

    @property
    def layout(self) -> Layout:
        n, p, m, _ = self.given
        return Layout(n + self.slacks, p, len(self.sides) * m, boxed=True)


def lifting_for(arguments: Arguments, layout: Layout) -> Lifting:
    limits = {1: arguments.d, -1: arguments.d_lower}
    return Lifting(layout, tuple(side for side in limits if limits[side] is not None) or (1,))


def lift(arguments: Arguments, rho: jax.Array, lifting: Lifting, dense: bool) -> Arguments:
    """From completed arguments to completed arguments."""
    P, q, A, b, C, d, d_lower, lb, ub = arguments
    assert A is not None and C is not None
    (n, p, m, boxed), sides, slacks = lifting.given, lifting.sides, lifting.slacks
    size, rows = n + slacks, len(sides) * m

    def with_slacks(
        block: Matrix, height: int, copies: int, first: int, signs: list[int]
    ) -> Matrix:
        """Stacks copies of a block, and adds `sign · identity` blocks from column `first` on."""
        count = len(signs) * height
        row, column = np.arange(count) % max(copies * height, 1), first + np.arange(count)
        values = np.repeat(signs, height).astype(q.dtype)
        if dense or not height:
            stacked = jnp.pad(jnp.tile(block.values, (copies, 1)), ((0, 0), (0, slacks)))
            return Matrix(stacked.at[row, column].set(values))
        stored, indices = entries(block, (height, n), _OUTSIDE)
        shifted = [indices + np.array([copy * height, 0], np.int32) for copy in range(copies)]
        return Matrix(
            join([*[stored] * copies, values]),
            join([*shifted, np.stack([row, column], axis=1).astype(np.int32)]),
        )

    def infinite(count: int) -> jax.Array:
        return jnp.full(count, jnp.inf, q.dtype)

    return Arguments(
        P=Matrix(jnp.pad(P.values, (0, slacks))) if dense else entries(P, (n, n), _OUTSIDE),
        q=join([q, jnp.broadcast_to(rho, slacks)]),
        A=with_slacks(A, p, 1, n, [-1, 1]),
        b=b,
        C=with_slacks(C, m, len(sides), size - rows, [-side for side in sides]),
        d=join([d if side > 0 else infinite(m) for side in sides]),
        d_lower=join([d_lower if side < 0 else -infinite(m) for side in sides]),
        lb=join([lb if boxed else -infinite(n), jnp.zeros(slacks, q.dtype)]),
        ub=join([ub if boxed else infinite(n), infinite(slacks)]),
    )


def lift_guess(guess: Guess, problem: Problem, rho: jax.Array, lifting: Lifting) -> Guess:
    """`guess` and `problem` are the caller's own."""
    (n, p, m, boxed), sides = lifting.given, lifting.sides
    excess = matvec(problem.matrices.A, guess.z, p) - problem.upper[:p]
    rows = matvec(problem.matrices.C, guess.z, m)
    beyond = {1: rows - problem.upper[p : p + m], -1: problem.lower[p : p + m] - rows}
    slack = jnp.maximum(join([excess, -excess, *[beyond[side] for side in sides]]), 0)
    z = join([guess.z, slack])
    if guess.y is None:
        return Guess(z)
    lam, mu = guess.y[:p], guess.y[p : p + m]
    mu_box = guess.y[p + m :] if boxed else jnp.zeros(n, z.dtype)
    pushes = [jnp.maximum(side * mu, 0) for side in sides]
    on_slacks = jnp.minimum(join([lam, -lam, *pushes]) - rho, 0)
    on_rows = [side * push for side, push in zip(sides, pushes, strict=True)]
    return Guess(z, join([lam, *on_rows, mu_box, on_slacks]))


def project(solution: Solution, lifting: Lifting) -> Solution:
    """Back to the caller's shapes."""
    n, copies = lifting.given.n, (len(lifting.sides), lifting.given.m)
    return dataclasses.replace(
        solution,
        z=solution.z[:n],
        mu=solution.mu.reshape(copies).sum(axis=0),
        mu_box=solution.mu_box[:n],
        active=solution.active.reshape(copies).any(axis=0),
    )
