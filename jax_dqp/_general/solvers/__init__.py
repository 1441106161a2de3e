"""The second step: a QP solver proposes a point.

`choice.py` lists the calls to try. `handoff.py` turns a `ScaledQP` into the `Form` of `form.py`,
and the solver's `Reply` into a `Proposal`. `registry.py` finds the solver by name. Each solver's
adapter takes a `Form` and that solver's own settings, and returns a `Reply`.
"""
