"""From a CVXPY problem to a `Model`. This is the only time that CVXPY runs."""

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
from jax_dqp._cvxpy import rules
from jax_dqp._cvxpy.lowering import Lowered, Square, lower
from jax_dqp._cvxpy.model import (
    Coefficients,
    Constraint,
    Entries,
    Model,
    Output,
    Parameter,
    constants,
    placed,
    scaled,
    summed,
)
from jax_dqp._cvxpy.names import named
from jax_dqp._cvxpy.trees import without_values


class _Table(NamedTuple):
    """Affine expressions, one under another. Each takes its rows in column-major order."""

    entries: Entries  # The last column holds the constant terms.
    starts: Mapping[int, int]  # The first row of each constraint, by its id.
    columns: Mapping[int, int]  # The first column of each variable, by its id.
    n: int

    def of(self, first: int, size: int) -> Entries:
        start, stop = np.searchsorted(self.entries.row, [first, first + size])
        row, column, values = (part[start:stop] for part in self.entries)
        return Entries(row - first, column, values)

    def constant_terms(self, first: int, size: int) -> Coefficients:
        part = self.of(first, size)
        part = part.where(part.column == self.n)
        return placed(part.values, part.row, size)

    def variables_in(self, carrier: Any) -> Array:
        """For an expression that only arranges variables and zeros; -1 stands for a zero."""
        first = self.starts[carrier.id]
        start, stop = np.searchsorted(self.entries.row, [first, first + carrier.size])
        index = np.full(carrier.size, -1)
        index[self.entries.row[start:stop] - first] = self.entries.column[start:stop]
        return index


def extract(problem: Any, parameters: Any, outputs: Any) -> Model:
    rules.check_problem(problem)
    parameters = rules.check_parameters(problem, parameters)
    outputs = rules.check_outputs(problem, outputs)
    problem, outputs = without_values(problem, outputs)
    lowered = lower(problem)

    # Whatever else we need to read travels as a constraint, so CVXPY treats all leaves alike.
    needed = [output for output in outputs if isinstance(output, cp.Variable)]
    for square in lowered.squares:
        variable, matrix = square.form.args
        needed += [variable, matrix] if matrix.parameters() else [variable]
    needed += [] if lowered.norm is None else [lowered.norm.objective]
    carriers = {key: Zero(part) for key, part in {id(part): part for part in needed}.items()}
    table, constraints, kept = _tabulate(lowered, list(carriers.values()), parameters)

    sizes = [constraint.size for constraint in constraints]
    rows, n = sum(sizes), table.n
    is_equality = np.repeat([type(x) in rules.EQUALITIES for x in constraints], sizes).astype(bool)
    sign = np.repeat([-1.0 if type(x) is NonNeg else 1.0 for x in constraints], sizes)
    G, cost = (table.of(*span) for span in [(0, rows), (rows, 1)])
    G, cost = G.where(G.column < n), placed(cost.values, cost.column, n + 1)
    P = _hessian(lowered.squares, cost, table, carriers)

    own = {variable.id for variable in problem.variables()}
    placeholders = {square.placeholder.id for square in lowered.squares}
    norm = None
    if lowered.norm is not None:
        placeholders.add(lowered.norm.placeholder.id)
        outer = table.of(table.starts[carriers[id(lowered.norm.objective)].id], 1)
        norm = placed(outer.values, (outer.column == n).astype(int), 2)
    is_auxiliary, is_real = np.zeros(n, bool), np.ones(n, bool)
    for variable in kept:
        span = slice(table.columns[variable.id], table.columns[variable.id] + variable.size)
        is_auxiliary[span], is_real[span] = variable.id not in own, variable.id not in placeholders
    renumbered = np.append(np.cumsum(is_real) - 1, -1)

    def rows_of(constraint: Any) -> Array:
        rows = table.starts[constraint.id] + np.arange(constraint.size)
        return rows.reshape(constraint.shape, order="F")

    def output(part: Any) -> Output:
        if isinstance(part, cp.Constraint):
            return Output(rows_of(part), is_dual=True)
        index = renumbered[table.variables_in(carriers[id(part)])]
        return Output(index.reshape(part.shape, order="F"), is_dual=False)

    return Model(
        parameters=tuple(map(_described, parameters)),
        P=Entries(renumbered[P.row], renumbered[P.column], P.values),
        q=cost[:n][is_real],
        offset=cost[n:],
        G=Entries(G.row, renumbered[G.column], scaled(G.values, sign[G.row])),
        h=scaled(table.constant_terms(0, rows), -sign),
        is_equality=is_equality,
        is_auxiliary=is_auxiliary[is_real],
        written={
            x.id: Constraint(rows_of(x), type(x) in rules.EQUALITIES) for x in problem.constraints
        },
        outputs=tuple(map(output, outputs)),
        maximise=isinstance(problem.objective, cp.Maximize),
        norm=norm,
    )


def _tabulate(
    lowered: Lowered, carriers: list[Any], parameters: list[Any]
) -> tuple[_Table, list[Any], list[Any]]:
    """The table of the constraints, the objective and the carriers; then those constraints, and
    the variables that had no attributes to remove.
    """
    before = cp.Problem(cp.Minimize(lowered.objective), lowered.constraints + carriers)
    attributes = CvxAttr2Constr(reduce_bounds=True)
    problem, _ = attributes.apply(before)
    _check_all_is_read(before, problem)
    carried = {carrier.id for carrier in carriers}
    constraints = [x for x in problem.constraints if x.id not in carried]
    parts = [*constraints, problem.objective, *(x for x in problem.constraints if x.id in carried)]
    expressions = [part.expr for part in parts]
    edges = np.cumsum([0] + [expression.size for expression in expressions]).tolist()

    layout = InverseData(problem)
    tensor = _tensor([replace_zero_sized(x) for x in expressions if x.size], layout)
    # The tensor has a row for each position of the table, and too many for one array.
    column, row = np.divmod(tensor.row.astype(np.int64), edges[-1])
    values = sp.csr_array(
        (tensor.data, tensor.col, np.arange(tensor.nnz + 1)), (tensor.nnz, tensor.shape[1])
    )
    values = values @ _parameter_columns(parameters, layout, attributes.param_id_map)
    starts = {
        x.id: first for x, first in zip(parts, edges, strict=False) if x is not problem.objective
    }
    table = _Table(summed(row, column, values), starts, layout.var_offsets, layout.x_length)
    return table, constraints, [x for x in before.variables() if x.id in layout.var_offsets]


def _tensor(expressions: list[Any], layout: Any) -> sp.coo_array:
    try:
        # Only this back end takes time that follows the stored entries.
        return CoeffExtractor(layout, COO_CANON_BACKEND).affine(expressions).tocoo()
    except ValueError:  # It cannot scale an empty parametric term, as in 2 * (a * (x - 0)).
        return CoeffExtractor(layout, SCIPY_CANON_BACKEND).affine(expressions).tocoo()


def _check_all_is_read(before: Any, after: Any) -> None:
    """We read linear rows over plain variables. Anything else would be dropped in silence."""
    remaining = {constraint.id for constraint in after.constraints}
    unread = [x for x in before.constraints if x.id not in remaining]
    unread += [x for x in after.constraints if type(x) not in rules.LINEAR]
    unread += [x for x in after.variables() if any(x.attributes.values())]
    unread += [
        x
        for x in [after.objective, *after.constraints]
        if not all(argument.is_affine() and argument.is_dpp() for argument in x.args)
    ]
    if unread:
        raise ValueError(
            f"CVXPY {cp.__version__} left {named(unread[0])} in a form that is not part of a "
            "QP. Write it with linear constraints, and with parameters that enter affinely."
        )


def _described(parameter: Any) -> Parameter:
    signs = (1,) * parameter.is_nonneg() + (-1,) * bool(parameter.is_nonpos())
    symmetric = any(parameter.attributes[name] for name in ("symmetric", "PSD", "NSD"))
    pattern = parameter.sparse_idx
    if parameter.attributes["diag"]:
        pattern = np.diag_indices(parameter.shape[0])
    pattern = None if pattern is None else tuple(np.asarray(x, np.int64) for x in pattern)
    return Parameter(parameter.name(), parameter.shape, signs, symmetric, pattern)


def _parameter_columns(
    parameters: list[Any], layout: Any, reduced: Mapping[int, Sequence[int]]
) -> sp.csr_array:
    """CVXPY's vector of parameters, as a selection from their stored entries and a 1."""
    theirs, ours, first = [], [], 0
    for leaf in parameters:
        parameter = _described(leaf)
        stored = first + np.arange(parameter.stored)
        first += parameter.stored
        if leaf.id in layout.param_id_map:
            if parameter.pattern is None:
                position = np.arange(leaf.size).reshape(leaf.shape, order="F").ravel()
            else:
                position = np.ravel_multi_index(parameter.pattern, leaf.shape, order="F")
            theirs.append(layout.param_id_map[leaf.id] + position)
            ours.append(stored)
        for key in set(reduced.get(leaf.id, ())) & set(layout.param_id_map):
            if parameter.symmetric:
                stored = stored.reshape(leaf.shape)[np.triu_indices(leaf.shape[0])]
            theirs.append(layout.param_id_map[key] + np.arange(len(stored)))
            ours.append(stored)
    if len(theirs) != len(layout.param_id_map) - 1:
        raise ValueError(
            "The problem holds a parameter that problem.parameters() does not list. Use it "
            "directly in the objective or in a constraint, or write it as a constant."
        )
    total = sum(layout.param_to_size.values())
    index = np.concatenate([*theirs, [total - 1]]), np.concatenate([*ours, [first]])
    return sp.csr_array((np.ones(len(index[0])), index), (total, first + 1))


def _hessian(
    squares: list[Square], cost: Coefficients, table: _Table, carriers: Mapping[int, Any]
) -> Entries:
    """Each matrix times the cost of its placeholder. Under DPP, one of the two is constant."""
    sources = sp.vstack([cost, table.entries.values], "csr")
    weights = constants(cost)
    parts = [(np.zeros(0, int),) * 4]  # Rows, columns, and a multiple of one of the sources.
    for placeholder, form in squares:
        variable, matrix = form.args
        owner = np.full(variable.size, table.columns.get(placeholder.id, -1))
        if not variable.size or placeholder.id not in table.columns:
            continue
        if form.block_indices is not None:
            for element, block in enumerate(form.block_indices):
                owner[block] += element
        elif placeholder.size > 1:
            owner += np.arange(variable.size)
        if matrix.parameters():
            first = table.starts[carriers[id(matrix)].id]
            source = np.arange(*np.searchsorted(table.entries.row, [first, first + matrix.size]))
            column, row = np.divmod(table.entries.row[source] - first, variable.size)
            source, factor = source + cost.shape[0], weights[owner[row]]
        else:
            stored = sp.coo_array(matrix.value)
            row, column, source, factor = stored.row, stored.col, owner[stored.row], stored.data
        index = table.variables_in(carriers[id(variable)])
        parts.append((index[row], index[column], source, 2 * factor))
    row, column, source, factor = map(np.concatenate, zip(*parts, strict=True))
    return summed(row, column, scaled(sources[source], factor))
