"""One form for every table of an atom or a crystal. Energies and momenta are in keV.

A WIMP that gives up the momentum q and the energy E yields, for each kg (arXiv:2105.08101),

    dR/dE = Σ_shells ∫ dq K(E, q) η̃(E/q + q/2m).
"""

import dataclasses
import hashlib
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
from jaxtyping import Float

from ehijax.physics.constants import ELECTRON_MASS, FINE_STRUCTURE, GEV_PER_KEV, HBAR_C, KG_PER_GEV

Axis = Float[np.ndarray, " _"]
Surface = Float[np.ndarray, "energies momenta"]

#: The energies of an atom, and its least number of momenta; and the momenta of a crystal.
_ENERGIES, _MOMENTA, _CRYSTAL = 192, 448, 1024
#: The widest step in ln q for an atom. A form factor that falls as q⁻¹² is then right to 0.2%.
_STEP = 0.016


@dataclasses.dataclass(frozen=True)
class ElectronTable:
    """All that a result must know of a table; and its numbers, unless it came from a result file.

    Attributes:
        source, digest: the word or the path that named it, and a digest of its numbers.
        remark: what it is and which shells it has, in words.
        binding, first, last: of each shell, and the ends of the freed electron's energy.
        momenta: the ends of an even grid in ln q.
        values: q K μ² for a contact interaction; or for the Migdal effect, the chance of ionising
            per keV of the freed electron, at an electron's momentum of 1 keV.
    """

    source: str
    digest: str
    remark: str
    shells: tuple[str, ...]
    binding: tuple[float, ...]
    first: tuple[float, ...]
    last: tuple[float, ...]
    momenta: tuple[float, ...]
    energies: Any = dataclasses.field(default=None, compare=False, repr=False)
    values: Any = dataclasses.field(default=None, compare=False, repr=False)

    @classmethod
    def of(
        cls,
        remark: str,
        shells: Mapping[str, tuple[float, float, float]],
        energies: Axis,
        q: Axis,
        values: np.ndarray,
    ) -> "ElectronTable":
        """The table with these `values`, and the binding and the ends of each of its `shells`."""
        digest = hashlib.sha256(values.astype(np.float32).tobytes()).hexdigest()[:12]
        binding, first, last = (tuple(map(float, x)) for x in zip(*shells.values(), strict=True))
        momenta = tuple(map(float, q[[0, -1]] if len(q) else ()))
        return cls(
            "", digest, remark, tuple(shells), binding, first, last, momenta, energies, values
        )

    def __str__(self) -> str:
        return self.source.replace("\\", "/").rpartition("/")[2]


def atom(
    remark: str,
    mass: float,
    shells: Mapping[str, tuple[float, Axis, Axis, Surface]],
    from_zero: bool = False,
) -> ElectronTable:
    """An atom of this `mass` [GeV]. Each shell has its binding, and f² on two axes.

    ln f² is linear in the logarithms of both. The rate at the first energy may hold `from_zero`.
    """
    _, energies, momenta, _ = zip(*shells.values(), strict=True)
    energy = np.geomspace(min(x[0] for x in energies), max(x[-1] for x in energies), _ENERGIES)
    low, high = min(x[0] for x in momenta), max(x[-1] for x in momenta)
    q = np.geomspace(low, high, max(_MOMENTA, round(np.log(high / low) / _STEP)))
    values = []
    for _, x, y, form in shells.values():
        logs = bilinear(np.log(x), np.log(y), np.log(form + 1e-300), np.log(energy), np.log(q))
        inside = (q > y[0] * (1 - 1e-9)) & (q < y[-1] * (1 + 1e-9))
        values.append(np.exp(logs) * inside * q**2 / (8 * energy[:, None] * mass * KG_PER_GEV))
    ends = {name: (own, x[0] * (not from_zero), x[-1]) for name, (own, x, *_) in shells.items()}
    return ElectronTable.of(with_shells(remark, shells), ends, energy, q, np.array(values))


def with_shells(remark: str, shells: Iterable[str]) -> str:
    """The `remark` of an atom, which ends with its `shells` from the inside out."""
    ordered = sorted(shells, key=lambda x: (x[0], "spd".index(x[1])))
    return f"{remark}, with the shells {', '.join(ordered)}"


def crystal(
    remark: str, energy: Axis, q: Axis, per_kg: Callable[[Axis], Surface], samples: int = 1
) -> ElectronTable:
    """A crystal, whose f²_c over the mass of a cell [kg] is `per_kg` at momenta within `q`.

    A jagged one needs several `samples` between two nodes, to keep its area.
    """
    fine = np.geomspace(q[q > 0][0], q[-1], (_CRYSTAL - 1) * samples + 1)
    found = np.pad(per_kg(fine) / fine, ((0, 0), (samples - 1,) * 2), "edge")
    hat = (samples - abs(np.arange(1 - samples, samples))) / samples**2
    means = np.lib.stride_tricks.sliding_window_view(found, len(hat), 1)[:, ::samples] @ hat
    q, values = fine[::samples], FINE_STRUCTURE * ELECTRON_MASS**2 * means
    return ElectronTable.of(
        remark, {"valence": (0.0, energy[0], energy[-1])}, energy, q, values[None]
    )


def from_dielectric(epsilon: Surface, q: Axis, density: float) -> Surface:
    """f²_c for each kg, from the dielectric function of a crystal of this `density` [g/cm³]."""
    size = np.abs(epsilon) ** 2
    loss = np.maximum(epsilon.imag, 0.0) / np.where(size > 0, size, 1.0)
    kg = 1e-3 * density * (1e-13 * HBAR_C / GEV_PER_KEV) ** 3  # in a volume of keV⁻³
    return loss * q**5 / (8 * (np.pi * FINE_STRUCTURE * ELECTRON_MASS) ** 2 * kg)


def bilinear(x: Axis, y: Axis, values: Surface, at_x: Axis, at_y: Axis) -> Surface:
    """`values` on another grid. Beyond their own they keep those at its edge."""
    for own, wanted in ((x, at_x), (y, at_y)):
        place = np.interp(wanted, own, np.arange(len(own)))
        below = np.minimum(place.astype(int), len(own) - 2)
        share = (place - below)[:, None]
        values = (values[below] * (1 - share) + values[below + 1] * share).T
    return values
