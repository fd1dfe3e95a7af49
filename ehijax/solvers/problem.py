"""The fit as a convex problem. `docs/derivation.md` derives it from eq. 4.9 of arXiv:1507.03902.

A halo function is a sum of candidates, the *columns*, each with a weight w_k ≥ 0. Each datum is a
*row*, whose expectation γ is linear in the weights:

    L/2 = constant + Σ_k w_k cost_k + Σ_r φ_r(γ_r),    γ_r = offset_r + Σ_k w_k response_kr.

For the steps of the paper, w_k is a drop of η̃, the cost is ξ (eq. 3.28), the response is H_a
(eq. 3.29) and γ is γ_a (eq. 3.30), both times the exposure.

The solvers work on many variants of one problem at once, such as the points of a scan. These are
the *lanes*. They run along the last axis of every array, where a CPU can vectorise over them.
"""

from typing import NamedTuple

import jax
from jaxtyping import Bool, Float, Int

from ehijax.core.arrays import Scalar, Values
from ehijax.core.host import namespace

#: The `position` of a column that normalises a background.
NUISANCE = -1.0

#: The certificate needs positive costs, but a Gaussian row whose signal has either sign gives none.
#: So a column's cost includes this much for each standard error of its mean signal in such rows.
REGULARISER = 1e-10


class Rows(NamedTuple):
    """The data. A row is of one of three kinds, by its term φ in L/2:

    - an event or a Poisson bin has φ = −events · ln γ, so a row without events is inert;
    - a `quadratic` row, a Gaussian measurement, has φ = γ²/2 − γ. With γ the residual in standard
      deviations, χ²/2 is γ²/2; the other +γ is counted in the costs, which makes them positive;
    - an `inequality` has φ = max(γ, 0)²/2: a penalty for breaking the constraint γ ≤ 0.

    A mask is None if there is no row of its kind. If `counted` is given, it says which rows of the
    last two kinds have the term −γ, in place of just the quadratic ones.
    """

    events: Float[Values, "rows *lanes"]
    offset: Float[Values, "rows *lanes"]
    quadratic: Bool[Values, "rows *lanes"] | None
    inequality: Bool[Values, "rows *lanes"] | None = None
    counted: Bool[Values, "rows *lanes"] | None = None

    @property
    def linear(self) -> Float[Values, "rows *lanes"] | float:
        """1 for the rows whose φ has the term −γ, and 0 for the others."""
        mask = self.quadratic if self.counted is None else self.counted
        return 0.0 if mask is None else 1.0 * mask

    def loss(self, gamma: Float[Values, "rows *lanes"]) -> Float[Values, "*lanes"]:
        """Σ φ(γ)."""
        xp = namespace(self, gamma)
        terms = -self.events * xp.log(self._positive(gamma))
        if self.quadratic is not None:
            terms = xp.where(self.quadratic, gamma**2 / 2 - self.linear * gamma, terms)
        if self.inequality is not None:
            penalty = xp.maximum(gamma, 0.0) ** 2 / 2 - self.linear * gamma
            terms = xp.where(self.inequality, penalty, terms)
        return terms.sum(axis=0)

    def derivatives(self, gamma: Float[Values, "rows *lanes"]) -> tuple[Values, Values]:
        """The dual variable −φ′ and the curvature φ″ of each row."""
        xp, inverse = namespace(self, gamma), 1 / self._positive(gamma)
        dual, curvature = self.events * inverse, self.events * inverse**2
        if self.quadratic is not None:
            dual = xp.where(self.quadratic, self.linear - gamma, dual)
            curvature = xp.where(self.quadratic, 1.0, curvature)
        if self.inequality is not None:
            dual = xp.where(self.inequality, self.linear - xp.maximum(gamma, 0.0), dual)
            curvature = xp.where(self.inequality, self.touches(gamma), curvature)
        return dual, curvature

    def touches(self, gamma: Float[Values, "rows *lanes"]) -> Bool[Values, "rows *lanes"]:
        """Whether an inequality is active: γ ≥ 0, to within rounding."""
        return gamma >= -1e-10 * namespace(self).abs(self.offset)

    def in_lanes(self) -> "Rows":
        """These rows with an axis for the lanes, of length 1 if all lanes share them."""
        return jax.tree.map(lambda x: x[:, None] if x.ndim == 1 else x, self)

    def _positive(self, gamma: Values) -> Values:
        return namespace(self, gamma).where(self.events > 0, gamma, 1.0)


class Columns(NamedTuple):
    """Candidates. Neighbours in `position` are alike, so that one can interpolate between them."""

    position: Float[Values, " columns"]
    cost: Float[Values, " columns"]
    #: Lanes that have rows of their own have responses of their own too. Those are the one array
    #: with the lanes first, as a library's matrix products price them several times faster so.
    response: Float[Values, "columns rows"] | Float[Values, "lanes rows columns"]

    @property
    def has_lanes(self) -> bool:
        """Whether each lane has responses of its own."""
        return self.response.ndim == 3

    def take(self, index: Values | slice | int) -> "Columns":
        """The columns at `index`."""
        return jax.tree.map(lambda x: x[index], self)

    def join(self, other: "Columns") -> "Columns":
        """These columns followed by `other`."""
        return jax.tree.map(lambda *x: namespace(x).concatenate(x), self, other)


class Problem(NamedTuple):
    """The first `nuisances` columns scale backgrounds. The others follow in rising position."""

    rows: Rows
    columns: Columns
    constant: Scalar
    nuisances: Int[Values, ""] | int = 0
    #: The part of each cost that comes from the `REGULARISER` and not from the data, if any does.
    regulariser: Float[Values, " columns"] | None = None
    #: The normalisations that must be fitted together, if any two of them touch the same row.
    overlapping: Int[Values, " some"] | None = None

    def column_sizes(self) -> Float[Values, " columns"]:
        """Each cost plus its absolute Gaussian responses: a scale even where the cost is tiny."""
        table, quadratic = self.columns, self.rows.quadratic
        if quadratic is None:
            return table.cost
        return table.cost + namespace(self).abs(table.response) @ quadratic


def expectation(
    rows: Rows, columns: Columns, weight: Float[Values, " columns"]
) -> Float[Values, " rows"]:
    """γ of each row, in one lane."""
    return rows.offset + weight @ columns.response


def objective(problem: Problem, columns: Columns, weight: Float[Values, " columns"]) -> Scalar:
    """L of eq. 3.5 with `weight` on any `columns`, in one lane."""
    loss = problem.rows.loss(expectation(problem.rows, columns, weight))
    signal = namespace(weight, columns).matmul(weight, columns.cost)
    return 2 * (problem.constant + signal + loss)
