"""A family of halos on the nodes of a table.

Each reference's WIMPs are shared between the two nodes round their speed, so that its density, and
any signal that is linear between nodes, are exact. The nodes run from rest, as slow WIMPs that no
detector sees still hold their share of the density.
"""

import numpy as np
from jaxtyping import Float

from ehijax.core.arrays import Values
from ehijax.core.host import to_host
from ehijax.core.numerics import gauss_legendre, safe_divide
from ehijax.core.sizes import padded
from ehijax.errors import InputError
from ehijax.likelihood.setup import Setup
from ehijax.likelihood.table import Table, laid_out, table_on
from ehijax.physics.halo_family import HaloFamily
from ehijax.physics.halos import Halo, StandardHalo, flux
from ehijax.physics.interactions import Wimp
from ehijax.response.basis import Basis, Range
from ehijax.response.nodes import SLOWEST_NODE, Features, jumps_of
from ehijax.solvers.problem import Members

#: A speed with less than this share of the reference's signal, for the same density, is unseen.
_UNSEEN = 1e-9
#: Up to so many speeds are made edges of cells. The columns are padded to a multiple of `_CLASS`.
_MOST_EDGES, _CLASS = 500, 256
_ANY_WIMP = Wimp(1.0)

Nodes = Float[np.ndarray, " nodes"]


def check_family(family: HaloFamily, basis: Basis, speeds: Range) -> None:
    """Refuse a `family` whose references this `basis`, within these `speeds`, cannot hold."""
    if not isinstance(family, HaloFamily):
        raise InputError(
            f"family must be such as HaloFamily(StandardHalo(), 0.5), not {family!r:.40}"
        )
    if speeds[0] > 0:
        raise InputError("a family holds WIMPs of all speeds down to rest; remove v_min")
    for halo in family.halos:
        if basis.modulates and not isinstance(halo, StandardHalo):
            raise InputError("on shells a family's references must be standard halos; use steps")
        if basis.modulates and halo.v_earth != basis.v_earth:  # type: ignore[attr-defined]
            raise InputError("the shells and the reference halo differ in v_earth; give both one")
        end = halo.v_escape if basis.modulates else halo.fastest  # type: ignore[attr-defined]
        if end > basis.positions(np.asarray(speeds[1])) * (1 + 1e-9):
            raise InputError(f"{basis.top} would cut a reference halo; raise it to {end:g} km/s")


def family_table(
    setup: Setup, wimp: Wimp, family: HaloFamily, more: tuple[Features, ...], edges: Values
) -> Table:
    """The table for a `family`, with nodes for any `more` features and on both sides of `edges`."""
    family, basis = to_host((family, setup.basis))
    own, starts = laid_out(setup, wimp, more)
    top, backgrounds = float(own[-1]), len(setup.background.columns.cost)
    edges = np.asarray(edges if len(edges) <= _MOST_EDGES else [])
    ends = [x.v_escape if basis.modulates else x.fastest for x in family.halos]  # type: ignore[attr-defined]
    parts = [
        own,
        np.linspace(SLOWEST_NODE, top, setup.nodes // 2),
        ends,
        edges * (1 - 1e-9),
        edges * (1 + 1e-9),
    ]
    parts += [] if basis.modulates else [jumps_of((*setup.features, *more), wimp) * (1 - 1e-9)]
    v = np.unique(
        np.clip(np.concatenate(list(map(np.asarray, parts))), min(own[0], SLOWEST_NODE), top)
    )
    size = len(v) + -(backgrounds + len(v)) % _CLASS
    table = table_on(setup, wimp, padded(v, size, "edge"), starts)

    def on_columns(x: Values) -> np.ndarray:
        return np.pad(x, (*[(0, 0)] * (x.ndim - 1), (backgrounds, size - len(v))))

    shares = np.array([_shares(x, v, basis) for x in family.halos] or [np.zeros(len(v))])
    smooth = (1 - family.substructure) * on_columns(shares)
    least = max(1 - family.deviation, 0.0) * smooth
    unit = flux(1.0, float(wimp.mass)) / (np.ones_like(v) if basis.modulates else v)
    members = Members(
        least,
        (1 + family.deviation) * smooth - least if family.deviation else None,
        (smooth - least).sum(axis=1),
        np.float64(family.substructure),
        np.array([vars(x)["rho"] for x in family.halos] or [family.rho], float),
        on_columns(unit),
        smooth + family.substructure * on_columns(np.full(len(v), 1 / len(v))),
    )
    problem = table.problem
    seen = is_seen(members, problem.column_sizes()) | (members.unit == 0)
    position, cost, response = problem.columns
    columns = type(problem.columns)(position, cost * seen, response * seen[:, None])
    return table._replace(problem=problem._replace(columns=columns, family=members))


def is_seen(members: Members, signal: Float[Values, " columns"]) -> np.ndarray:
    """Which columns give a `signal` that counts. Or else the resolution's tail would set edges."""
    each = np.asarray(signal * members.unit)
    return each > _UNSEEN * np.max(members.typical @ each)


def share_above(v: Nodes, speeds: Values) -> Float[np.ndarray, "speeds nodes"]:
    """Of the WIMPs that each node holds, the share that is faster than each of the `speeds`."""
    spacing, x = np.diff(v), np.asarray(speeds)[:, None]
    passed = np.where(spacing > 0, np.clip(safe_divide(x - v[:-1], spacing), 0.0, 1.0), 0.0)
    # A cell's two nodes hold its WIMPs in two triangles.
    above = np.pad(spacing * (1 - passed) ** 2, ((0, 0), (0, 1))) + np.pad(
        spacing * (1 - passed**2), ((0, 0), (1, 0))
    )
    share = safe_divide(above, np.append(spacing, 0.0) + np.append(0.0, spacing))
    return np.where(abs(share - (v > x)) < 1e-4, v > x, share)


def _shares(halo: Halo, v: Nodes, basis: Basis) -> Nodes:
    points, weights = gauss_legendre(v[:-1], v[1:], 3)
    if isinstance(halo, StandardHalo) and basis.modulates:
        mass = weights * points**2 * np.exp(-((points / halo.v0) ** 2)) * (points < halo.v_escape)
        upper = np.sum(mass * (points - v[:-1]), axis=0) / np.diff(v)
        found = np.append(mass.sum(axis=0) - upper, 0.0) + np.append(0.0, upper)
    else:  # a node's step is the mean of η in the cell below it, less that in the cell above
        speeds = np.append(0.0, points.ravel())
        eta = np.asarray(
            halo.eta(padded(speeds, len(speeds) + -len(speeds) % 4096), _ANY_WIMP, 1.0)
        )
        means = np.sum(weights * eta[1 : len(speeds)].reshape(points.shape), axis=0) / weights.sum(
            axis=0
        )
        found = v * np.maximum(-np.diff(np.concatenate([eta[:1], means, [0.0]])), 0.0)
        found *= v <= halo.fastest
    return found / found.sum()
