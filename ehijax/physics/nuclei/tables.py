"""Shell-model tables of nuclear responses: those in `tables.toml`, and a user's own."""

import functools
import math
import tomllib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

from ehijax.errors import InputError, unknown

#: M, Σ′, Σ″, Φ″, Φ̃′, Δ, and the interference of M with Φ″ and of Σ′ with Δ (arXiv:1308.6288).
RESPONSES = ("M", "Sigma1", "Sigma2", "Phi2", "PhiTilde1", "Delta", "MPhi2", "Sigma1Delta")
#: The isospin indices τ and τ′: 0 stands for c_p + c_n, and 1 for c_p − c_n.
ISOSPINS = ("00", "01", "10", "11")
#: The two spin responses, across and along the momentum transfer.
SPIN_RESPONSES = ("Sigma1", "Sigma2")

_INTERFERENCES = ("MPhi2", "Sigma1Delta")
_LEAST_SPIN = {"Sigma1": 0.5, "Sigma2": 0.5, "Delta": 0.5, "Sigma1Delta": 0.5, "PhiTilde1": 1.0}
#: M(0) only counts nucleons. A table that misses it by more than this has another convention.
_NORM_TOLERANCE = 0.02

Polynomials: TypeAlias = Mapping[str, Mapping[str, Sequence[float]]]


class NuclearTable(NamedTuple):
    """One nuclide's responses W(y) = exp(−2y) Σ aᵢ yⁱ, with y = (qb/2)². It can be hashed.

    Attributes:
        spin: J.
        length: the oscillator length b [fm].
        terms: the aᵢ of each response that is known, for each of `ISOSPINS`.
    """

    nuclide: str
    spin: float
    length: float
    terms: tuple[tuple[str, tuple[tuple[float, ...], ...]], ...]
    source: str

    def polynomials(self) -> Polynomials:
        """The `terms`, as a detector file gives them."""
        return {name: dict(zip(ISOSPINS, rows, strict=True)) for name, rows in self.terms}


def vanishing(spin: float) -> set[str]:
    """The responses that angular momentum forbids to a nucleus of this `spin`."""
    return {name for name, least in _LEAST_SPIN.items() if spin < least}


@functools.cache
def built_in_table(nuclide: str, model: str) -> NuclearTable | None:
    """The table of `nuclide` in the set "anand", "gcn" or "klos", if that has one.

    >>> from ehijax.physics.nuclei.tables import built_in_table
    >>> built_in_table("Xe-131", "gcn").source, built_in_table("W-184", "gcn")
    ('Elastic, interaction GCN5082', None)
    """
    if (entry := _file()[model].get(nuclide)) is None:
        return None
    given = _from_klos(entry) if model == "klos" else {x: entry.get(x, {}) for x in RESPONSES}
    return _table(nuclide, entry["spin"], entry.get("length"), given, entry["source"])


def own_table(
    nuclide: str, protons: int, spin: float, length: float | None, given: Polynomials, source: str
) -> NuclearTable:
    """A user's table, refused if it cannot be that of `nuclide` in these conventions."""
    a = _mass_number(nuclide)
    if (2 * spin - a) % 2:
        raise InputError(f"a nucleus of {a} nucleons cannot have spin {spin:g}; correct it")
    for name, rows in given.items():
        if name not in RESPONSES:
            raise unknown("response", name, RESPONSES)
        if name in vanishing(spin) and any(map(any, rows.values())):
            raise InputError(f"a nucleus of spin {spin:g} has no {name}; correct one of the two")
        _check_pairs(name, rows, is_isoscalar=a == 2 * protons)
    table = _table(nuclide, spin, length, given, source)
    if "M" in given:
        _check_counts(table.polynomials()["M"], spin, a, 2 * protons - a)
    return table


def _check_pairs(name: str, rows: Mapping[str, Sequence[float]], *, is_isoscalar: bool) -> None:
    """Only a nucleus with Z = N may leave its isovector rows out, for only there are they zero."""
    for key in rows.keys() - set(ISOSPINS):
        raise unknown("pair of isospin indices", key, ISOSPINS)
    mixed = [tuple(rows[key]) for key in ("01", "10") if key in rows]
    if name in _INTERFERENCES and len(mixed) == 1:
        raise InputError(f"{name} is not symmetric; give both {name}.01 and {name}.10")
    if name not in _INTERFERENCES and len(set(mixed)) > 1:
        raise InputError(f"{name} is symmetric, but {name}.01 and {name}.10 differ; give only one")
    absent = [x for x in ("00", "01", "11") if x not in rows and not (x == "01" and mixed)]
    if rows and absent and not is_isoscalar:
        raise InputError(f"{name}.{absent[0]} is missing; add it, or write [] if it is zero")


def _check_counts(rows: Mapping[str, Sequence[float]], spin: float, a: int, excess: int) -> None:
    """At q = 0, M counts all `a` nucleons, and the `excess` of protons over neutrons."""
    unit = (2 * spin + 1) / (16 * math.pi)
    counts = {"00": ("A^2", a**2), "01": ("A (Z - N)", a * excess), "11": ("(Z - N)^2", excess**2)}
    for key, (formula, count) in counts.items():
        found = (rows[key] or [0.0])[0]
        if abs(found / unit - count) > _NORM_TOLERANCE * max(abs(count), 1):
            raise InputError(
                f"M.{key} starts with {found:g}, not with (2J + 1) {formula} / 16 pi ="
                f" {unit * count:.5g}; scale the responses to the couplings c_p + c_n and c_p - c_n"
            )


def _table(
    nuclide: str, spin: float, length: float | None, given: Polynomials, source: str
) -> NuclearTable:
    def rows(own: Mapping[str, Sequence[float]]) -> tuple[tuple[float, ...], ...]:
        mixed = own.get("01", own.get("10", ()))
        return tuple(tuple(own.get(key, mixed if key[0] != key[1] else ())) for key in ISOSPINS)

    terms = tuple((name, rows(given[name])) for name in RESPONSES if name in given)
    length = _oscillator_length(_mass_number(nuclide)) if length is None else length
    return NuclearTable(nuclide, spin, length, terms, source)


def _from_klos(entry: Mapping[str, Any]) -> Polynomials:
    """Klos's S_A is Σ′ + Σ″, the only sum in which the spin-dependent rate has them; u is 2y."""
    shares = {"00": 1.0, "01": 0.5, "11": 1.0}  # S₀₁ counts both orders of its indices
    total = {k: [x * a * 2**i for i, a in enumerate(entry[f"S{k}"])] for k, x in shares.items()}
    return {"Sigma1": total, "Sigma2": {}}


def _oscillator_length(a: int) -> float:
    """b [fm] as in arXiv:1308.6288. A lone nucleon is a point."""
    return math.sqrt(41.467 / (45 * a ** (-1 / 3) - 25 * a ** (-2 / 3))) if a > 1 else 0.0


def _mass_number(nuclide: str) -> int:
    return int(nuclide.partition("-")[2])


@functools.cache
def _file() -> dict[str, Any]:
    return tomllib.loads(Path(__file__).with_suffix(".toml").read_text(encoding="utf-8"))
