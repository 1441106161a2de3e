"""Reads a CVXPY problem into a `Model`. This is the front end's first step, and CVXPY's only run.

`extract` checks the problem (`checks.py`) and has it rewritten as linear constraints and a linear
objective, in which a placeholder variable stands for each quadratic term (`canonicalisation.py`).
It then asks CVXPY for the coefficients of all those affine expressions at once, as one `_Table`.
G, h and q are rows of that table, and P is put together from the quadratic terms.

We also need the coefficients of some expressions that are not constraints: the output variables,
and the arguments of the quadratic terms. CVXPY may replace their leaves, as it replaces a symmetric
variable by its triangle. So each goes through CVXPY as a "carrier": a constraint `expression == 0`
that is rewritten like any other, but never becomes a row of the QP.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.constraints import NonNeg, Zero
from cvxpy.reductions import InverseData
from cvxpy.reductions.cvx_attr2constr import CvxAttr2Constr
from cvxpy.reductions.eliminate_zero_sized import replace_zero_sized
from cvxpy.settings import COO_CANON_BACKEND, SCIPY_CANON_BACKEND
from cvxpy.utilities.coeff_extractor import CoeffExtractor

from jax_dqp._core.problem import Array
from jax_dqp._cvxpy import checks
from jax_dqp._cvxpy.canonicalisation import Canonical, QuadraticTerm, canonicalise
from jax_dqp._cvxpy.model import (
    Coefficients,
    Constraint,
    Entries,
    Model,
    Output,
    Parameter,
    constant_or_zero,
    scale,
    scatter,
    sum_duplicates,
)
from jax_dqp._cvxpy.names import quoted
from jax_dqp._cvxpy.trees import without_values


class _Table(NamedTuple):
    """The coefficients of affine expressions: the constraints, then the objective, then carriers.

    There is a row for each entry of each expression, in column-major order. Columns 0 to n - 1 are
    the entries of the variables, placeholders included, and column n holds the constant terms.
    """

    entries: Entries  # In row-major order.
    n: int
    first_row: Mapping[int, int]  # Of each constraint and carrier, by CVXPY's id.
    first_column: Mapping[int, int]  # Of each variable, by CVXPY's id.
    constraints: list[Any]  # With those that came from attributes such as `nonneg`.
    variables: list[Any]  # Those that CVXPY did not replace when it removed the attributes.

    def span(self, first: int, size: int) -> slice:
        """Where the `size` rows from `first` on are in `entries`."""
        return slice(*np.searchsorted(self.entries.row, [first, first + size]))

    def rows(self, first: int, size: int) -> Entries:
        """The `size` rows from `first` on, numbered from zero."""
        row, column, values = (field[self.span(first, size)] for field in self.entries)
        return Entries(row - first, column, values)

    def columns_of(self, carrier: Any) -> Array:
        """The column of each entry of a carried variable, or -1 where its structure has a zero."""
        first = self.first_row[carrier.id]
        span, columns = self.span(first, carrier.size), np.full(carrier.size, -1)
        columns[self.entries.row[span] - first] = self.entries.column[span]
        return columns


def extract(problem: Any, parameters: Any, outputs: Any) -> Model:
    """The model of a problem. The arguments are those of `from_cvxpy`, and are checked here."""
    checks.check_problem(problem)
    parameters = checks.check_parameters(problem, parameters)
    blank, outputs = without_values(problem, checks.check_outputs(problem, outputs))
    canonical = canonicalise(blank)
    carriers = _carriers(canonical, outputs)
    table = _tabulate(canonical, list(carriers.values()), parameters)

    # A constraint says that a'z + a₀ is zero or nonpositive, so a is a row of G and h is -a₀.
    # A `NonNeg` constraint says the opposite, and changes sign.
    sizes = [constraint.size for constraint in table.constraints]
    row_count, n = sum(sizes), table.n
    is_equality = np.repeat([type(x) in checks.EQUALITIES for x in table.constraints], sizes)
    sign = np.repeat([-1.0 if type(x) is NonNeg else 1.0 for x in table.constraints], sizes)
    rows, objective = table.rows(0, row_count), table.rows(row_count, 1)
    a, a0 = rows.where(rows.column < n), rows.where(rows.column == n)
    cost = scatter(objective.values, objective.column, n + 1)
    P = _hessian(canonical.quadratic_terms, cost, table, carriers)

    placeholders = {term.placeholder.id for term in canonical.quadratic_terms}
    norm = None
    if canonical.norm is not None:
        # The user's objective is one row, with a in the placeholder's column and b in column n.
        placeholders.add(canonical.norm.placeholder.id)
        outer = table.rows(table.first_row[carriers[id(canonical.norm.objective)].id], 1)
        norm = scatter(outer.values, (outer.column == n).astype(int), 2)

    # The model's variables are the table's columns without the placeholders.
    user_variables = {variable.id for variable in blank.variables()}
    is_auxiliary, in_model = np.zeros(n, bool), np.ones(n, bool)
    for variable in table.variables:
        first = table.first_column[variable.id]
        is_auxiliary[first : first + variable.size] = variable.id not in user_variables
        in_model[first : first + variable.size] = variable.id not in placeholders
    variable_of = np.append(np.cumsum(in_model) - 1, -1)  # The last item maps column -1 to -1.

    def rows_of(constraint: Any) -> Array:
        flat = table.first_row[constraint.id] + np.arange(constraint.size)
        return flat.reshape(constraint.shape, order="F")

    def locate(output: Any) -> Output:
        if isinstance(output, cp.Constraint):
            return Output(rows_of(output), is_dual=True)
        flat = variable_of[table.columns_of(carriers[id(output)])]
        return Output(flat.reshape(output.shape, order="F"), is_dual=False)

    return Model(
        parameters=tuple(map(_describe, parameters)),
        P=Entries(variable_of[P.row], variable_of[P.column], P.values),
        q=cost[:n][in_model],
        offset=cost[n:],
        G=Entries(a.row, variable_of[a.column], scale(a.values, sign[a.row])),
        h=scale(scatter(a0.values, a0.row, row_count), -sign),
        is_equality=is_equality.astype(bool),
        is_auxiliary=is_auxiliary[in_model],
        user_constraints={
            x.id: Constraint(rows_of(x), type(x) in checks.EQUALITIES) for x in blank.constraints
        },
        outputs=tuple(map(locate, outputs)),
        maximise=isinstance(blank.objective, cp.Maximize),
        norm=norm,
    )


def _carriers(canonical: Canonical, outputs: list[Any]) -> dict[int, Any]:
    """One carrier for each expression that needs one, by Python's `id` of the expression."""
    expressions = [output for output in outputs if isinstance(output, cp.Variable)]
    for term in canonical.quadratic_terms:
        expressions += [term.variable, term.matrix] if term.matrix.parameters() else [term.variable]
    if canonical.norm is not None:
        expressions.append(canonical.norm.objective)
    distinct = {id(expression): expression for expression in expressions}
    return {key: Zero(expression) for key, expression in distinct.items()}


def _tabulate(canonical: Canonical, carriers: list[Any], parameters: list[Any]) -> _Table:
    """Has CVXPY turn the leaves' attributes into constraints, and reads every coefficient."""
    before = cp.Problem(cp.Minimize(canonical.objective), canonical.constraints + carriers)
    remove_attributes = CvxAttr2Constr(reduce_bounds=True)
    after, _ = remove_attributes.apply(before)
    _check_all_is_linear(before, after)
    carrier_ids = {carrier.id for carrier in carriers}
    constraints = [x for x in after.constraints if x.id not in carrier_ids]
    parts = [*constraints, after.objective, *(x for x in after.constraints if x.id in carrier_ids)]
    expressions = [part.expr for part in parts]
    starts = np.cumsum([0] + [expression.size for expression in expressions]).tolist()

    offsets = InverseData(after)  # Where CVXPY puts each variable and each parameter.
    tensor = _tensor([replace_zero_sized(x) for x in expressions if x.size], offsets)
    # The tensor has a row for every position of the table, which is too many for a CSR array.
    # So each of its stored entries gets a row, and those of one position are added afterwards.
    column, row = np.divmod(tensor.row.astype(np.int64), starts[-1])
    terms = sp.csr_array(
        (tensor.data, tensor.col, np.arange(tensor.nnz + 1)), (tensor.nnz, tensor.shape[1])
    )
    selection = _parameter_selection(parameters, offsets, remove_attributes.param_id_map)
    return _Table(
        entries=sum_duplicates(row, column, terms @ selection),
        n=offsets.x_length,
        first_row={
            x.id: at for x, at in zip(parts, starts, strict=False) if x is not after.objective
        },
        first_column=offsets.var_offsets,
        constraints=constraints,
        variables=[x for x in before.variables() if x.id in offsets.var_offsets],
    )


def _tensor(expressions: list[Any], offsets: Any) -> sp.coo_array:
    """CVXPY's matrix T for which T·θ' is the table, flattened in column-major order.

    θ' is CVXPY's own vector of the parameters' entries, followed by a 1.
    """
    try:
        # Only this back end takes time in proportion to the stored entries.
        return CoeffExtractor(offsets, COO_CANON_BACKEND).affine(expressions).tocoo()
    except ValueError:  # It cannot scale an empty parametric term, as in 2 * (a * (x - 0)).
        return CoeffExtractor(offsets, SCIPY_CANON_BACKEND).affine(expressions).tocoo()


def _check_all_is_linear(before: Any, after: Any) -> None:
    """Checks that removing the attributes lost no constraint, and left only what the table reads.

    That is linear rows over variables without attributes. Anything else would be dropped silently.
    """
    remaining = {constraint.id for constraint in after.constraints}
    unread = [x for x in before.constraints if x.id not in remaining]
    unread += [x for x in after.constraints if type(x) not in checks.LINEAR_CONSTRAINTS]
    unread += [x for x in after.variables() if any(x.attributes.values())]
    unread += [
        x
        for x in [after.objective, *after.constraints]
        if not all(argument.is_affine() and argument.is_dpp() for argument in x.args)
    ]
    if unread:
        raise ValueError(
            f"CVXPY {cp.__version__} left {quoted(unread[0])} in a form that is not part of a "
            "QP. Write it with linear constraints, and with parameters that enter affinely."
        )


def _describe(leaf: Any) -> Parameter:
    """A `cvxpy.Parameter` as plain data."""
    signs = (1,) * leaf.is_nonneg() + (-1,) * bool(leaf.is_nonpos())
    symmetric = any(leaf.attributes[name] for name in ("symmetric", "PSD", "NSD"))
    indices = np.diag_indices(leaf.shape[0]) if leaf.attributes["diag"] else leaf.sparse_idx
    pattern = None if indices is None else tuple(np.asarray(x, np.int64) for x in indices)
    return Parameter(leaf.name(), leaf.shape, signs, symmetric, pattern)


def _parameter_selection(
    parameters: list[Any], offsets: Any, replacements: Mapping[int, Sequence[int]]
) -> sp.csr_array:
    """The matrix S of zeros and ones for which CVXPY's vector θ' is Sθ, for the θ of `model.py`.

    θ' holds a plain parameter whole, in column-major order. CVXPY replaces a structured parameter
    by a vector of its upper triangle or its stored entries, whose id `replacements` gives.
    """
    theirs, ours, start = [], [], 0  # Matching indices into θ' and θ.
    for leaf in parameters:
        parameter = _describe(leaf)
        stored = start + np.arange(parameter.stored_count)
        start += parameter.stored_count
        if leaf.id in offsets.param_id_map:
            if parameter.pattern is None:
                position = np.arange(leaf.size).reshape(leaf.shape, order="F").ravel()
            else:
                position = np.ravel_multi_index(parameter.pattern, leaf.shape, order="F")
            theirs.append(offsets.param_id_map[leaf.id] + position)
            ours.append(stored)
        for replacement in set(replacements.get(leaf.id, ())) & set(offsets.param_id_map):
            if parameter.symmetric:
                ours.append(stored.reshape(leaf.shape)[np.triu_indices(leaf.shape[0])])
            else:
                ours.append(stored)
            theirs.append(offsets.param_id_map[replacement] + np.arange(len(ours[-1])))
    if len(theirs) != len(offsets.param_id_map) - 1:  # CVXPY counts the final 1 as a parameter.
        raise ValueError(
            "The problem holds a parameter that problem.parameters() does not list. Use it "
            "directly in the objective or in a constraint, or write it as a constant."
        )
    length = sum(offsets.param_to_size.values())
    row, column = np.concatenate([*theirs, [length - 1]]), np.concatenate([*ours, [start]])
    return sp.csr_array((np.ones(len(row)), (row, column)), (length, start + 1))


def _hessian(
    terms: list[QuadraticTerm], cost: Coefficients, table: _Table, carriers: Mapping[int, Any]
) -> Entries:
    """P = 2 Σ w·Q over the quadratic terms w·x'Qx, numbered as the table's columns are.

    The weight w is the `cost` of the term's placeholder. Under DPP either w or Q is constant, so
    each entry of P is a constant factor times one coefficient, which is a row of `sources`.
    """
    sources = sp.vstack([cost, table.entries.values], "csr")
    constant_cost = constant_or_zero(cost)
    rows, columns, picks, factors = ([np.zeros(0, int)] for _ in range(4))
    for placeholder, variable, matrix, groups in terms:
        if not variable.size or placeholder.id not in table.first_column:
            continue
        # For each entry of x, the column of the placeholder's entry that it contributes to.
        weight_at = np.full(variable.size, table.first_column[placeholder.id])
        if groups is not None:
            for element, group in enumerate(groups):
                weight_at[group] += element
        elif placeholder.size > 1:
            weight_at += np.arange(variable.size)
        if matrix.parameters():
            first = table.first_row[carriers[id(matrix)].id]
            span = table.span(first, matrix.size)
            j, i = np.divmod(table.entries.row[span] - first, variable.size)
            pick = cost.shape[0] + np.arange(span.start, span.stop)
            factor = constant_cost[weight_at[i]]
        else:
            Q = sp.coo_array(matrix.value)
            i, j, pick, factor = Q.row, Q.col, weight_at[Q.row], Q.data
        x = table.columns_of(carriers[id(variable)])
        rows.append(x[i])
        columns.append(x[j])
        picks.append(pick)
        factors.append(2 * factor)
    values = scale(sources[np.concatenate(picks)], np.concatenate(factors))
    return sum_duplicates(np.concatenate(rows), np.concatenate(columns), values)
