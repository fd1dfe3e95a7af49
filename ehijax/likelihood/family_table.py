"""A family of halos on the nodes of a table.

Each reference's WIMPs are shared between the two nodes round their speed, so that its density, and
any signal that is linear between nodes, are exact. The nodes run from rest, as slow WIMPs that no
detector sees still hold their share of the density.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from ehijax.core.arrays import Scalar, Values
from ehijax.core.host import namespace, to_host, tracing
from ehijax.core.numerics import gauss_legendre, safe_divide
from ehijax.core.pytree import constant, is_traced
from ehijax.core.sizes import padded
from ehijax.errors import InputError
from ehijax.likelihood.setup import Setup
from ehijax.likelihood.table import Table, laid_out, moving_with, table_on
from ehijax.physics.galactic_halo import GalacticHalo
from ehijax.physics.halo_family import Family, HaloFamily
from ehijax.physics.halos import Halo, StandardHalo, density_of, flux
from ehijax.physics.interactions import Wimp
from ehijax.physics.seasons import EVEN_YEAR
from ehijax.response.basis import Basis, Range
from ehijax.response.nodes import SLOWEST_NODE, Features, jumps_of
from ehijax.solvers.columns.mixtures import Mixtures
from ehijax.solvers.columns.oracle import Members
from ehijax.solvers.problem import Columns

#: A speed with less than this share of the reference's signal, for the same density, is unseen.
_UNSEEN = 1e-9
#: Up to so many speeds are made edges of cells. The columns are padded to a multiple of `_CLASS`.
_MOST_EDGES, _CLASS = 500, 192
#: One in so many of the even nodes lies below the speeds that are seen.
_SLOW_PART = 8
_LEAST_DEVIATION = 1e-8
_NO_SHELLS = (
    "on shells a family's references must be standard halos, or Galactic ones at rest; use steps"
)

Speeds = Float[Values, " nodes"]


def check_family(family: object, basis: Basis, speeds: Range) -> None:
    """Refuse a `family` whose references this `basis`, within these `speeds`, cannot hold."""
    if not isinstance(family, Family):
        raise InputError(
            f"family must be such as HaloFamily(StandardHalo(), 0.5), not {family!r:.40}"
        )
    if basis.modulates and not all(
        isinstance(x, StandardHalo | GalacticHalo) for x in family.references()
    ):
        raise InputError(_NO_SHELLS)
    halos, basis, (v_min, v_max) = known = to_host(constant((family.references(), basis, speeds)))
    if is_traced(known):
        return
    if v_min > 0:
        raise InputError("a family holds WIMPs of all speeds down to rest; remove v_min")
    for halo in halos:
        if basis.modulates and isinstance(halo, GalacticHalo):
            if halo.velocity.any():
                raise InputError(_NO_SHELLS)
            if not np.isclose(halo.speed(EVEN_YEAR).mean(), vars(basis)["v_earth"]):
                raise InputError(
                    "the shells and the reference halo differ in the Sun's speed; give"
                    " GalacticShells(v_sun=halo.v_sun)"
                )
        elif basis.modulates and vars(halo)["v_earth"] != vars(basis)["v_earth"]:
            raise InputError("the shells and the reference halo differ in v_earth; give both one")
        if (end := _last_position(halo, basis)) > basis.positions(np.asarray(v_max)) * (1 + 1e-9):
            raise InputError(f"{basis.top} would cut a reference halo; raise it to {end:g} km/s")


def family_table(
    setup: Setup, wimp: Wimp, family: HaloFamily, more: tuple[Features, ...], edges: Values
) -> Table:
    """The table for a `family`, with nodes for any `more` features and on both sides of `edges`."""
    xp, (family, basis) = jnp if tracing() else np, to_host((family, setup.basis))
    own, starts = laid_out(setup, wimp, more)
    edges, backgrounds = (
        edges[: len(edges) * (len(edges) <= _MOST_EDGES)],
        len(setup.background.columns.cost),
    )
    ends = [_last_position(x, basis) * np.ones(1) for x in family.halos]
    # These move with their neighbours, or the table's error would ripple in every derivative.
    parts: list[Any] = [own, moving_with(own, _even_nodes(own, ends, setup.nodes * 7 // 8)), *ends]
    parts += [edges * (1 - 1e-9), edges * (1 + 1e-9)]
    if not basis.modulates:
        parts.append(jumps_of((*setup.features, *more), wimp) * (1 - 1e-9))
    v, slowest = xp.concatenate(parts), xp.minimum(own[0], SLOWEST_NODE)
    v = xp.where(v < slowest, slowest, xp.where(v > own[-1], own[-1], v))
    v = xp.sort(v) if tracing() else np.unique(v)
    size = len(v) + -(backgrounds + len(v)) % _CLASS
    table = table_on(setup, wimp, padded(v, size, "edge"), starts)

    def on_columns(x: Values) -> Values:
        return xp.pad(x, (*[(0, 0)] * (x.ndim - 1), (backgrounds, size - len(v))))

    shares = xp.stack([_shares(x, v, basis) for x in family.halos] or [np.zeros(len(v))])
    smooth, deviation = (1 - family.substructure) * on_columns(shares), family.deviation
    if is_traced(deviation):  # without any room, no member would show which way to move
        deviation += constant(xp.maximum(_LEAST_DEVIATION - deviation, 0.0))
    least = xp.where(deviation < 1, 1 - deviation, 0.0) * smooth
    members = Members(
        least,
        (1 + deviation) * smooth - least if is_traced(deviation) or deviation else None,
        (smooth - least).sum(axis=1),
        xp.asarray(family.substructure, float),
        xp.asarray([density_of(x) for x in family.halos or [family]], float),
        on_columns(flux(1.0, to_host(wimp.mass)) / (xp.ones_like(v) if basis.modulates else v)),
        smooth + family.substructure * on_columns(np.full(len(v), 1 / len(v))),
    )
    position, cost, response = table.problem.columns
    seen = is_seen(members, table.problem.column_sizes()) | (members.unit == 0)
    columns = Columns(position, cost * seen, response * seen[:, None])
    return to_host(
        table._replace(columns=Mixtures(table.problem._replace(columns=columns), members))
    )


def _even_nodes(own: Speeds, ends: list[Values], count: int) -> Speeds:
    """Most lie between the first speed that is seen and the last of the references' `ends`."""
    xp, slow = namespace(own, ends), count // _SLOW_PART
    last = xp.concatenate(ends).max() if ends else own[-1]
    first = xp.clip(own[0], last * slow / count, 0.9 * last)
    below = xp.linspace(SLOWEST_NODE, first, slow, endpoint=False)
    return xp.concatenate([below, xp.linspace(first, last, count - slow)])


def is_seen(members: Members, signal: Float[Values, " columns"]) -> Bool[Values, " columns"]:
    """Which columns give a `signal` that counts. Or else the resolution's tail would set edges."""
    each = signal * members.unit
    return each > _UNSEEN * (members.typical @ each).max()


def share_above(v: Speeds, speeds: Values) -> Float[Values, "speeds nodes"]:
    """Of the WIMPs that each node holds, the share that is faster than each of the `speeds`."""
    xp, x = namespace(v, speeds), speeds[:, None]
    spacing, is_faster = xp.diff(v)[None], v[None] > x
    passed = xp.clip(safe_divide(x - v[None, :-1], spacing), 0.0, 1.0)

    def of_nodes(below: Values, above: Values) -> Values:
        return xp.pad(below, ((0, 0), (0, 1))) + xp.pad(above, ((0, 0), (1, 0)))

    # A cell's two nodes hold its WIMPs in two triangles.
    whole = of_nodes(spacing, spacing)
    share = safe_divide(of_nodes(spacing * (1 - passed) ** 2, spacing * (1 - passed**2)), whole)
    return xp.where((abs(share - is_faster) < 1e-4) | (whole == 0), is_faster, share)


def _last_position(halo: Halo, basis: Basis) -> Scalar:
    return vars(halo)["v_escape"] if basis.modulates else halo.fastest


def _shares(halo: Halo, v: Speeds, basis: Basis) -> Speeds:
    xp, (t, weight) = jnp if tracing() else np, gauss_legendre(np.zeros(1), np.ones(1), 3)
    points = v[None, :-1] + t * xp.diff(v)[None]
    if isinstance(halo, StandardHalo | GalacticHalo) and basis.modulates:
        density = points**2 * xp.exp(-((points / halo.v0) ** 2)) * (points < halo.v_escape)
        mass = weight * xp.diff(v)[None] * density
        lower, upper = (xp.sum(mass * part, axis=0) for part in (1 - t, t))
        found = xp.append(lower, 0.0) + xp.append(0.0, upper)
    else:  # a node's step is the mean of η in the cell below it, less that in the cell above
        speeds = xp.append(0.0, points.ravel())
        eta = halo.on_days(speeds, EVEN_YEAR if halo.moves else EVEN_YEAR[:1]).mean(axis=0)
        means = xp.sum(weight * eta[1 : len(speeds)].reshape(points.shape), axis=0)
        drops = -xp.diff(xp.concatenate([eta[:1], means, np.zeros(1)]))
        found = xp.where((drops > 0) & (v <= halo.fastest), v * drops, 0.0)
    return found / found.sum()
