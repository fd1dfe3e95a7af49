"""The non-relativistic effective operators O1 and O3 to O15."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from ehijax.core import checks
from ehijax.core.arrays import Scalar, Values, ValuesLike
from ehijax.core.pytree import is_traced
from ehijax.errors import InputError
from ehijax.physics import kinematics
from ehijax.physics.constants import CM2_PER_INVERSE_GEV2, GEV_PER_KEV, PROTON_MASS
from ehijax.physics.fields import Choice, Couplings, choice, couplings
from ehijax.physics.interactions import factors, nuclear
from ehijax.physics.interactions.base import Declaration, Function, Grid, Interaction
from ehijax.physics.interactions.wimp import Wimp
from ehijax.physics.nuclei import Nuclei
from ehijax.physics.nuclei.responses import lacking, weighted_responses
from ehijax.physics.nuclei.tables import RESPONSES

#: O2 = v⊥² is left out by convention.
OPERATORS = (1, *range(3, 16))
#: The operators without the WIMP's spin. A product of two others carries j(j + 1)/3.
_SPINLESS = (1, 3, 7, 10)
#: c⁰ over c_p + c_n, in each convention.
_ISOSPIN_SCALE = {"sum": 1.0, "mean": 0.5}
_HIGGS_VEV = 246.2  # GeV

#: Each is a number, or a function of the momentum transfer.
ByOperator: TypeAlias = Mapping[int, Any]


class _Term(NamedTuple):
    """factor · xⁿ (v⊥²)ᵐ c_i^τ c_j^τ′ W^ττ′ in the squared amplitude, with x = q²/m_p²."""

    response: str
    i: int
    j: int
    factor: float
    n: int = 0
    m: int = 0


#: The WIMP response functions of arXiv:1308.6288, multiplied out.
_TERMS = (
    _Term("M", 1, 1, 1),
    _Term("M", 11, 11, 1, n=1),
    _Term("M", 5, 5, 1, n=1, m=1),
    _Term("M", 8, 8, 1, m=1),
    _Term("Sigma2", 10, 10, 1 / 4, n=1),
    _Term("Sigma2", 4, 4, 1 / 4),
    _Term("Sigma2", 4, 6, 1 / 4, n=1),
    _Term("Sigma2", 6, 4, 1 / 4, n=1),
    _Term("Sigma2", 6, 6, 1 / 4, n=2),
    _Term("Sigma2", 12, 12, 1 / 4, m=1),
    _Term("Sigma2", 13, 13, 1 / 4, n=1, m=1),
    _Term("Sigma1", 4, 4, 1 / 4),
    _Term("Sigma1", 9, 9, 1 / 4, n=1),
    _Term("Sigma1", 3, 3, 1 / 8, n=1, m=1),
    _Term("Sigma1", 7, 7, 1 / 8, m=1),
    _Term("Sigma1", 12, 12, 1 / 8, m=1),
    _Term("Sigma1", 12, 15, -1 / 8, n=1, m=1),
    _Term("Sigma1", 15, 12, -1 / 8, n=1, m=1),
    _Term("Sigma1", 15, 15, 1 / 8, n=2, m=1),
    _Term("Sigma1", 14, 14, 1 / 8, n=1, m=1),
    _Term("Phi2", 3, 3, 1 / 4, n=2),
    _Term("Phi2", 12, 12, 1 / 4, n=1),
    _Term("Phi2", 12, 15, -1 / 4, n=2),
    _Term("Phi2", 15, 12, -1 / 4, n=2),
    _Term("Phi2", 15, 15, 1 / 4, n=3),
    _Term("PhiTilde1", 12, 12, 1 / 4, n=1),
    _Term("PhiTilde1", 13, 13, 1 / 4, n=2),
    _Term("Delta", 5, 5, 1, n=2),
    _Term("Delta", 8, 8, 1, n=1),
    _Term("MPhi2", 1, 3, 1, n=1),
    _Term("MPhi2", 11, 12, 1, n=1),
    _Term("MPhi2", 11, 15, -1, n=2),
    _Term("Sigma1Delta", 4, 5, 1, n=1),
    _Term("Sigma1Delta", 9, 8, -1, n=1),
)


class Operators(Interaction):
    """Any sum of the operators O1 and O3 to O15 (Anand, Fitzpatrick and Haxton, arXiv:1308.6288).

    dσ/dE = σ_ref m_T / (2μ_p²v²) · [P(E) + Q(E) (v² − v_min²)], where P and Q are sums of products
    of two couplings and a nuclear response. The couplings are real, and in units of a coupling
    c_ref [GeV⁻²] that defines σ_ref = c_ref² μ_p²/π. So `proton={1: 1.0}` makes σ_ref the
    WIMP–proton cross section.

    Attributes:
        proton, neutron: the coupling of each operator, by its number. Those not given are 0.
            Maps and the command call them O4p, O6n and so on. One may also be an elementwise JAX
            function of the momentum transfer q [GeV].
        spin: the WIMP's, 0.5 or 0. Without spin only O1, O3, O7 and O10 act.
        nuclear_model: "anand", or "gcn" for the later shell models of Ge, I and Xe.

    >>> model = ehi.Operators(proton={1: 1.0, 4: 0.3}, neutron={1: 1.0})
    >>> model.description()
    'Operators(O1p=1, O4p=0.3, O1n=1, nuclear_model=anand)'
    >>> print(model.proton[4], model.neutron[4])
    0.3 0.0
    """

    declaration = Declaration(
        name="operators",
        word="operators",
        label="",
        sigma_ref="c_ref^2 mu_p^2 / pi, with the couplings in units of c_ref",
        is_contact=True,
    )

    proton: ByOperator = couplings(OPERATORS, name="O{}p", label="$c_{{{}}}^p$")
    neutron: ByOperator = couplings(OPERATORS, name="O{}n", label="$c_{{{}}}^n$")
    spin: float = choice(0.5, 0.0, help="the WIMP's spin")
    nuclear_model: str = nuclear.nuclear_model("anand", "gcn")

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("proton", "neutron"):
            self._set(**{name: {i: _held(c) for i, c in getattr(self, name).items()}})

    def __call__(self, recoil: Grid, v: Grid, nuclei: Nuclei, wimp: Wimp) -> Grid:
        self.require_data(nuclei)
        given = [own[i] for own in (self.proton, self.neutron) for i in OPERATORS]
        # The couplings are a sum of fixed vectors, each times a factor that may depend on q.
        numbers = jnp.stack([0.0 if callable(c) else c for c in given])
        momentum = (
            jnp.sqrt(2 * GEV_PER_KEV * nuclei.mass * recoil) if any(map(callable, given)) else 0
        )
        parts = [(numbers, 1.0)] + [
            (np.eye(len(given))[k], _real(c.function(momentum)))
            for k, c in enumerate(given)
            if callable(c)
        ]
        pairs = list(itertools.product(parts, repeat=2))
        weights = jnp.concatenate([self._weights(a, b) for (a, _), (b, _) in pairs])
        weights += self._undefined(nuclei)
        sums = weighted_responses(nuclei, self.nuclear_model, RESPONSES, weights, recoil)
        p, q = (
            sum(f * g * sums[2 * k + m] for k, ((_, f), (_, g)) in enumerate(pairs)) for m in (0, 1)
        )
        total = p + q * factors.transverse_squared(recoil, v, nuclei, wimp)
        if nuclei.is_lenient:
            total = jnp.where(self._is_lacking(nuclei).reshape(nuclei.mass.shape), 0.0, total)
        return nuclear.non_negative(total) * factors.contact(v, nuclei, wimp)

    @classmethod
    def from_isospin(
        cls,
        isoscalar: ByOperator | None = None,
        isovector: ByOperator | None = None,
        *,
        convention: str,
        **options: Any,
    ) -> Self:
        """The model with the isoscalar couplings c⁰ and the isovector couplings c¹.

        Args:
            convention: "sum" for c⁰ = c_p + c_n and c¹ = c_p − c_n, as in DDCalc and WimPyDD, or
                "mean" for half of each, as LZ has them. The rates differ by a factor of 4.
            options: `spin` and `nuclear_model`.

        >>> ehi.Operators.from_isospin(isovector={4: 1.0}, convention="sum")
        Operators(proton={4: 0.5}, neutron={4: -0.5})
        """
        c0, c1 = (
            Couplings(OPERATORS, f"O{{}} in {name}").checked(name, {} if given is None else given)
            for name, given in (("isoscalar", isoscalar), ("isovector", isovector))
        )
        return cls(*_sum_and_difference(c0, c1, 1 / (2 * _isospin_scale(convention))), **options)

    def to_isospin(self, convention: str) -> tuple[ByOperator, ByOperator]:
        """The isoscalar and the isovector couplings, in a `convention` of `from_isospin`.

        >>> isoscalar, isovector = ehi.Operators(proton={1: 1.0}).to_isospin("mean")
        >>> print(isoscalar[1], isovector[1])
        0.5 0.5
        """
        return _sum_and_difference(self.proton, self.neutron, _isospin_scale(convention))

    @staticmethod
    def reference_cross_section(coupling: ValuesLike, mass: ValuesLike) -> Values:
        """σ_ref [cm²] for c_ref = `coupling` [GeV⁻²] and a WIMP of this `mass` [GeV].

        >>> print(f"{ehi.Operators.reference_cross_section(1e-5, 100.0):.4g}")
        1.071e-38
        """
        coupling = checks.numbers("coupling", coupling, "any")
        return coupling**2 * _unit_cross_section(mass, "coupling", coupling)

    @staticmethod
    def reference_coupling(cross_section: ValuesLike, mass: ValuesLike) -> Values:
        """c_ref [GeV⁻²] for σ_ref = `cross_section` [cm²], which may be an infinite limit.

        >>> print(f"{ehi.Operators.reference_coupling(1.071e-38, 100.0):.3g}")
        1e-05
        """
        sigma = _checked_limit(cross_section)
        return (sigma / _unit_cross_section(mass, "cross_section", sigma)) ** 0.5

    def lz_coupling_squared(self, cross_section: ValuesLike, mass: ValuesLike) -> Values:
        """LZ's pure number (c m_v²)², with m_v = 246.2 GeV, for σ_ref = `cross_section` [cm²].

        The model must be one operator, either isoscalar (c_p = c_n = c) or isovector
        (c_p = −c_n = c). This convention is second-hand: see docs/operators.md.

        >>> isoscalar = ehi.Operators(proton={1: 1.0}, neutron={1: 1.0})
        >>> print(f"{isoscalar.lz_coupling_squared(1e-45, 100.0):.4g}")
        3.431e-08
        """
        given = [c for part in self.to_isospin("mean") for c in part.values() if not _is_zero(c)]
        if len(given) != 1:
            raise InputError(
                "LZ's number is for one operator with c_p = c_n or c_p = -c_n; for this model"
                ' multiply to_isospin("mean") by reference_coupling'
            )
        return (given[0] * self.reference_coupling(cross_section, mass) * _HIGGS_VEV**2) ** 2

    def require_data(self, nuclei: Nuclei) -> None:
        """Refuse an isotope that lacks a response of an operator whose coupling is not 0."""
        for number in self._acting():
            pair = self.proton[number], self.neutron[number]
            if any(not is_traced(c) and not _is_zero(c) for c in pair):
                nuclear.refuse_lacking(nuclei, self.nuclear_model, _needs([number]), f"O{number}")

    def lacking_data(self, nuclei: Nuclei) -> set[str]:
        return set(itertools.compress(nuclei.names, self._is_lacking(nuclei)))

    def model_notes(self, nuclei: Nuclei, recoils: tuple[float, float]) -> tuple[str, ...]:
        """Isotopes without a table, and couplings that do nothing."""
        used = [i for i in OPERATORS if not all(map(_is_zero, (self.proton[i], self.neutron[i])))]
        needed = _needs([i for i in used if i in self._acting()])
        notes = tuple(nuclear.table_notes(nuclei, self.nuclear_model, needed, recoils))
        axial = self.proton[4], self.neutron[4]
        if self.spin and not any(map(callable, axial)):
            notes += nuclear.two_body_notes(nuclei, recoils, *axial, "O4", "SpinDependent has them")
        if idle := ", ".join(f"O{i}" for i in used if i not in self._acting()):
            notes += (f"A WIMP of spin 0 has no {idle}: the couplings given there do nothing.",)
        return notes

    def settings(self) -> dict[str, Any]:
        """The nuclear model is always named: papers differ in it, and so do their rates."""
        return super().settings() | {"nuclear_model": self.nuclear_model}

    def _acting(self) -> Sequence[int]:
        return OPERATORS if self.spin else _SPINLESS

    def _is_lacking(self, nuclei: Nuclei) -> Any:
        """The traces that lack a response in use. An interference could cancel their other ones."""
        found: Any = np.zeros(len(nuclei.names), bool)
        for i, own in itertools.product(self._acting(), (self.proton, self.neutron)):
            names = lacking(nuclei, self.nuclear_model, _needs([i]), traces=True)
            found = found | (np.isin(nuclei.names, names) & (callable(own[i]) or own[i] != 0))
        return found

    def _weights(self, *couplings: Values) -> Float[Array, "2 powers responses 2 2"]:
        """What multiplies xⁿ W_k^ττ′ in P and in Q, for two lists of all c_p and then all c_n."""
        shape = 2, max(term.n for term in _TERMS) + 1, len(RESPONSES)
        table = np.zeros((*shape, len(OPERATORS), len(OPERATORS)))
        for response, i, j, factor, n, m in _TERMS:
            spin = 1.0 if i in _SPINLESS else self.spin * (self.spin + 1) / 3
            place = RESPONSES.index(response), OPERATORS.index(i), OPERATORS.index(j)
            table[m, n, *place] = factor * spin
        isospin = (np.array([[1, 1], [1, -1]]) @ c.reshape(2, -1) for c in couplings)
        return jnp.einsum("mnkij,ai,bj->mnkab", table, *isospin)

    def _undefined(self, nuclei: Nuclei) -> Scalar:
        """Zero, but NaN if a traced coupling needs an unknown response, and so cannot be refused.

        √(−c²) also has no slope at c = 0, where the interference of that operator is not known.
        """
        model, pairs = self.nuclear_model, itertools.product(self._acting(), ("proton", "neutron"))
        return sum(
            jnp.sqrt(-(getattr(self, nucleon)[i] ** 2))
            for i, nucleon in pairs
            if lacking(nuclei, model, _needs([i]), traces=False)
            and not callable(getattr(self, nucleon)[i])
        )


def _needs(operators: Sequence[int]) -> list[str]:
    """The responses of these operators. An interference counts for the one that brings Φ″ or Δ."""
    return list(dict.fromkeys(term.response for term in _TERMS if term.j in operators))


def _held(coupling: Any) -> Any:
    """A function as one that is frozen with the WIMP, like any user's code."""
    is_plain = callable(coupling) and not isinstance(coupling, Function)
    return Function(coupling) if is_plain else coupling


def _real(coupling: Values) -> Values:
    if jnp.iscomplexobj(coupling):
        raise InputError("a coupling's function must be real; take out a common phase")
    return coupling


def _is_zero(coupling: Scalar) -> bool:
    return not (is_traced(coupling) or callable(coupling)) and not np.any(np.asarray(coupling))


def _isospin_scale(convention: str) -> float:
    return _ISOSPIN_SCALE[str(Choice(tuple(_ISOSPIN_SCALE)).checked("convention", convention))]


def _checked_limit(cross_section: ValuesLike) -> Values:
    """Cross sections, which unlike other numbers may be infinite."""
    if is_traced(cross_section):
        return jnp.asarray(cross_section)
    try:
        sigma = np.asarray(cross_section, float)
    except (TypeError, ValueError):
        raise InputError(f"cross_section must be numeric, not {cross_section!r}") from None
    if not np.all(sigma >= 0):
        raise InputError(f"cross_section must be non-negative, not {sigma.min():g}")
    return sigma


def _unit_cross_section(mass: ValuesLike, name: str, other: Values) -> Values:
    """σ_ref [cm²] for c_ref = 1/GeV², at masses that must pair up with the `other` argument."""
    mu = kinematics.reduced_mass(checks.numbers("mass", mass, "positive"), PROTON_MASS)
    try:
        np.broadcast_shapes(np.shape(other), np.shape(mu))
    except ValueError:
        raise InputError(
            f"{name} has the shape {np.shape(other)} and mass {np.shape(mu)}; give one mass, or"
            " one for each"
        ) from None
    return mu**2 * CM2_PER_INVERSE_GEV2 / np.pi


def _sum_and_difference(
    a: Mapping[Any, Scalar], b: Mapping[Any, Scalar], scale: float
) -> tuple[ByOperator, ByOperator]:
    if any(map(callable, [*a.values(), *b.values()])):
        raise InputError("functions of q have no isospin form; give them as proton and neutron")
    return {i: scale * (a[i] + b[i]) for i in a}, {i: scale * (a[i] - b[i]) for i in a}
