"""The nuclear responses of an element: from a table where there is one, and else approximate.

An isotope without a table keeps M, with the Helm form factor, and if its spin data are known also
Σ′ and Σ″, with the Gaussian one. Its other responses are not known.
"""

import functools
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from ehijax.core.arrays import Scalar, Values
from ehijax.core.host import namespace
from ehijax.core.numerics import safe_divide
from ehijax.physics.constants import GEV_PER_KEV, HBAR_C, PROTON_MASS
from ehijax.physics.nuclei.abundances import has_spin, is_trace, nucleons
from ehijax.physics.nuclei.model import Nuclei
from ehijax.physics.nuclei.tables import (
    RESPONSES,
    SPIN_RESPONSES,
    NuclearTable,
    built_in_table,
    vanishing,
)

#: Where each model looks for a table, in turn. None stands for the detector's own tables.
_SETS = {"anand": (None, "anand"), "gcn": (None, "gcn", "anand"), "klos": ("klos", None, "anand")}
#: exp(2y) is cut off here, before it or its square overflows. No rate is left by then.
_LARGEST_EXPONENT = 300.0


def tables_of(nuclei: Nuclei, model: str) -> dict[str, NuclearTable | None]:
    """The table that the `model` has for each isotope."""
    own = {table.nuclide: table for table in nuclei.tables}

    def first(name: str) -> NuclearTable | None:
        found = (built_in_table(name, x) if x else own.get(name) for x in _SETS[model])
        return next(filter(None, found), None)

    return {name: first(name) for name in nuclei.names}


def lacking(nuclei: Nuclei, model: str, needed: Sequence[str], *, traces: bool) -> list[str]:
    """The isotopes for which a `needed` response is not known: the `traces`, or the others."""

    def known(name: str, table: NuclearTable | None) -> set[str]:
        if table is not None:
            return set(dict(table.terms)) | vanishing(table.spin)
        if not has_spin(name):
            return {"M"} | vanishing(0.0)
        return {"M"} if name in nuclei.missing else {"M", *SPIN_RESPONSES}

    return [
        name
        for name, table in tables_of(nuclei, model).items()
        if is_trace(name, nuclei) == traces and not known(name, table).issuperset(needed)
    ]


def summed_responses(
    nuclei: Nuclei,
    model: str,
    names: Sequence[str],
    proton: Scalar,
    neutron: Scalar,
    recoil: Float[Values, "*#grid"],
) -> Float[Values, "*grid"]:
    """4π/(2J + 1) Σ c^τ c^τ′ W^ττ′ over the responses `names`, for one pair of couplings."""
    xp = namespace(proton, neutron)
    c = xp.stack([proton + neutron, proton - neutron])
    weights = xp.broadcast_to(xp.outer(c, c), (1, 1, len(names), 2, 2))
    return weighted_responses(nuclei, model, names, weights, recoil)[0]


def weighted_responses(
    nuclei: Nuclei,
    model: str,
    names: Sequence[str],
    weights: Float[Values, "sums powers responses 2 2"],
    recoil: Float[Values, "*#grid"],
) -> Float[Values, "sums *grid"]:
    """Sums 4π/(2J + 1) Σ w xⁿ W_k^ττ′ at each `recoil` energy [keV], where x = q²/m_p².

    The `weights` w are for each power n, each response k among the `names`, and τ and τ′. They
    meet the tables before the energies do, which leaves one polynomial for each sum and isotope.
    A response that is not known counts as zero.
    """
    xp, tables = namespace(nuclei, weights, recoil), tuple(tables_of(nuclei, model).items())
    x = 2 * GEV_PER_KEV * nuclei.mass * recoil / PROTON_MASS**2
    shape = (1,) * (x.ndim - np.ndim(nuclei.mass)) + np.shape(nuclei.mass)

    def polynomial(terms: Float[Values, "isotopes responses 2 2 degrees"]) -> Values:
        powers, degrees = np.indices((weights.shape[1], terms.shape[-1]))
        adds_up = np.equal.outer(np.arange(sum(powers.shape) - 1), powers + degrees).astype(float)
        each = xp.einsum("snkab,ikabd->ndsi", weights, terms)
        joined = xp.tensordot(adds_up, each).reshape(len(adds_up), len(weights), *shape)
        return functools.reduce(lambda total, a: total * x + a, joined[::-1])

    terms, y_over_x = _in_powers_of_x(tables, tuple(names))
    growth = xp.exp(xp.minimum(2 * y_over_x.reshape(shape) * x, _LARGEST_EXPONENT))
    total = polynomial(terms)
    untabulated = np.array([table is None for _, table in tables])
    if "M" in names and untabulated.any():
        total = total * xp.where(untabulated.reshape(shape), nuclei.helm(recoil), 1.0)
    spinning = [x is None and has_spin(name) and name not in nuclei.missing for name, x in tables]
    if any(spinning) and set(names) & set(SPIN_RESPONSES):
        total = total + polynomial(_static_spins(nuclei, names, spinning)) * nuclei.gaussian(recoil)
    # XLA would repeat sums and products for each speed that the caller brings in. It stores the
    # outcome of a division, so that comes last.
    return total / growth


@functools.cache
def _in_powers_of_x(
    tables: tuple[tuple[str, NuclearTable | None], ...], names: tuple[str, ...]
) -> tuple[Float[np.ndarray, "isotopes responses 2 2 degrees"], Float[np.ndarray, " isotopes"]]:
    """The coefficients of 4πW/(2J + 1) as a polynomial in x, and y/x. Without a table, M(0)."""
    rows = [dict(table.terms) if table else {} for _, table in tables]
    lengths = (len(row) for own in rows for name in names for row in own.get(name, ()))
    terms = np.zeros((len(tables), len(RESPONSES), 4, max([1, *lengths])))
    y_over_x = np.zeros(len(tables))
    for i, (nuclide, table) in enumerate(tables):
        if table is None:
            protons, neutrons = nucleons(nuclide)
            charges = np.array([protons + neutrons, protons - neutrons]) / 2
            terms[i, RESPONSES.index("M"), :, 0] = np.outer(charges, charges).ravel()
            continue
        y_over_x[i] = (table.length * PROTON_MASS / (2 * HBAR_C)) ** 2
        for name in names:
            for pair, row in enumerate(rows[i].get(name, ())):
                terms[i, RESPONSES.index(name), pair, : len(row)] = row
        terms[i] *= 4 * np.pi / (2 * table.spin + 1) * y_over_x[i] ** np.arange(terms.shape[-1])
    chosen = terms[:, list(map(RESPONSES.index, names))]
    return chosen.reshape(len(tables), len(names), 2, 2, -1), y_over_x


def _static_spins(
    nuclei: Nuclei, names: Sequence[str], chosen: Sequence[bool]
) -> Float[Values, "isotopes responses 2 2 1"]:
    """At q = 0, 4πΣ″/(2J + 1) = (J + 1)/3J · s^τ s^τ′ with s = ⟨S_p⟩ ± ⟨S_n⟩; Σ′ is twice it."""
    xp = namespace(nuclei)
    spin, proton, neutron, _ = map(xp.ravel, nuclei.spin_data_or_zero)
    s = xp.stack([proton + neutron, proton - neutron], axis=1)
    size = safe_divide(spin + 1, 3 * spin) * np.array(chosen, float)
    shares = np.array([{"Sigma1": 2.0, "Sigma2": 1.0}.get(name, 0.0) for name in names])
    return xp.einsum("i,k,ia,ib->ikab", size, shares, s, s)[..., None]
