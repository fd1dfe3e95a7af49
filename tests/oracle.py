"""Random detectors and their response by brute force, sharing no code with ehijax.

Everything is read from a format-1 dict. Isotopes come from `periodictable` and constants from
SciPy. The smearing is integrated numerically, where ehijax has a closed form.
"""

import math
from typing import NamedTuple

import numpy as np
import periodictable
from scipy import constants, optimize, special, stats

C = constants.c / 1e3  # km/s
KG_PER_GEV = constants.giga * constants.e / constants.c**2
PROTON = constants.m_p / KG_PER_GEV
HBAR_C = constants.hbar * constants.c / (constants.giga * constants.e * constants.femto)  # GeV fm

TARGETS = ("Si", "Ge", "Xe", "NaI", "CaWO4", "Ar", "CF3I", "CsI")


class Nuclide(NamedTuple):
    name: str
    z: int
    a: int
    mass: float  # GeV
    per_kg: float  # nuclei in a kilogram of the target


def nuclides(formula):
    """The natural isotopes of each element of a compound, by counting atoms."""
    atoms = [
        (element, isotope, count * isotope.abundance, isotope.mass * constants.atomic_mass)
        for element, count in periodictable.formula(formula).atoms.items()
        for isotope in element
        if isotope.abundance > 0
    ]
    weight = sum(share * kg for *_, share, kg in atoms)
    found = {}
    for element, isotope, share, kg in atoms:
        z, a = element.number, isotope.isotope
        nuclide = Nuclide(f"{element.symbol}-{a}", z, a, kg / KG_PER_GEV, share / weight)
        found.setdefault(element.symbol, []).append(nuclide)
    return found


def helm(energy, nuclide):
    """The squared Helm form factor at a recoil energy [keV]."""
    q = np.sqrt(2e-6 * nuclide.mass * energy) / HBAR_C
    c = 1.23 * nuclide.a ** (1 / 3) - 0.6
    x = q * np.sqrt(c**2 + 7 / 3 * np.pi**2 * 0.52**2 - 5 * 0.9**2)
    return (3 * special.spherical_jn(1, x) / x * np.exp(-((0.9 * q) ** 2) / 2)) ** 2


def recoil_limits(v, mass, delta, nucleus):
    """E⁻ and E⁺ [keV] from the momenta before and after in the centre-of-mass frame."""
    mu = 1 / (1 / mass + 1 / nucleus)
    before = mu * np.asarray(v, float) / C
    after = np.sqrt(np.maximum(before**2 - 2e-6 * mu * delta, 0))
    return (before - after) ** 2 / (2e-6 * nucleus), (before + after) ** 2 / (2e-6 * nucleus)


def spin_independent(energy, nuclide, wimp):
    """(v/c)² (dσ/dE)/σ_p [1/keV], as the coefficients of powers of (v/c)²."""
    charge = nuclide.z + (nuclide.a - nuclide.z) * wimp.get("fn_fp", 1.0)
    inverse_mu = 1 / wimp["mass"] + 1 / PROTON
    return [1e-6 * nuclide.mass / 2 * (inverse_mu * charge) ** 2 * helm(energy, nuclide)]


def response(spec, wimp, v, *, cross_section=spin_independent, tail=8.0):
    """ξ, of shape (len(v),), and MT·H, of shape (events, len(v)), for η̃c² = 1/day up to each v.

    `wimp` holds mass, delta and fn_fp. `cross_section` is a function like `spin_independent`.
    Recoils over `tail` Gaussian deviations below the window are dropped; None keeps them.
    """
    v = np.asarray(v, float)
    total = np.zeros((1 + len(spec["events"]), len(v)))
    for symbol, isotopes in nuclides(spec["target"]).items():
        readout = _Readout(spec, symbol)
        lowest, knots = readout.lowest(tail), readout.knots()
        for nuclide in isotopes:
            limits = np.array(recoil_limits(v, wimp["mass"], wimp["delta"], nuclide.mass))
            low, high = np.maximum(limits, lowest)
            smooth = np.geomspace(lowest, high.max(), 600)
            edges = np.unique(np.clip(np.r_[knots, smooth, low, high], lowest, high.max()))
            energy, weight = _gauss(edges[:-1], edges[1:], 4)
            kernel = readout.kernel(energy.ravel()).reshape(len(total), *energy.shape) * weight
            for power, term in enumerate(cross_section(energy, nuclide, wimp)):
                sums = _range_sums((kernel * term).sum(-1), *np.searchsorted(edges, [low, high]))
                total += nuclide.per_kg * (v / C) ** (2 * power) * sums
            if readout.kind == "perfect":
                energy, factor = (part[:, None] for part in readout.lines())
                reached = (limits[0] <= energy) & (energy <= limits[1])
                for power, term in enumerate(cross_section(energy, nuclide, wimp)):
                    total[1:] += nuclide.per_kg * (v / C) ** (2 * power) * reached * term * factor
    total *= spec["exposure_kg_day"]
    return total[0], total[1:]


def random_case(seed):
    """A format-1 dict and WIMP parameters. A WIMP below 800 km/s can produce every event."""
    rng = np.random.default_rng(seed)

    def log_uniform(low, high):
        return float(np.exp(rng.uniform(np.log(low), np.log(high))))

    target = str(rng.choice(TARGETS))
    elements = list(nuclides(target).values())
    struck = max(elements[rng.integers(len(elements))], key=lambda n: n.per_kg).mass
    kind = seed % 3  # elastic, endothermic, exothermic
    mass = log_uniform(*[(5, 300), (20, 500), (1, 30)][kind])
    kinetic = 0.5e6 * mass * struck / (mass + struck) * (rng.uniform(250, 650) / C) ** 2
    delta = [0.0, kinetic, -log_uniform(10, 300)][kind]
    fn_fp = float(rng.choice([1.0, -0.7, rng.uniform(-1, 2)]))

    first, last = map(float, recoil_limits(780.0, mass, delta, struck))
    last = min(last, first + 80)
    low = max(first * rng.uniform(0.5, 1), last * rng.uniform(0.05, 0.4))
    high = last * rng.uniform(1.05, 4)
    start = max(first, low)
    events = np.sort(start + (last - start) * rng.beta(1, 2, rng.integers(13)))

    x = np.sort(np.r_[low, high, np.repeat(low * (high / low) ** rng.uniform(0.05, 0.95, 2), 2)])
    efficiency = np.c_[x, np.sort(rng.uniform(0.05, 1, len(x)))].tolist()
    width = low * log_uniform(0.01, 0.15)
    gaussian = {"kind": "gaussian", "variance": [width**2, width**2 / low * rng.uniform(0, 1)]}
    background = {"total": 0}
    if rng.random() < 0.6:
        expected = log_uniform(0.1, 3)
        density = expected / (high - low) * rng.uniform(0.3, 3, len(events))
        background = {"total": expected, "at_events": density.tolist()}
    spec = {
        "format": 1,
        "name": f"random {seed}",
        "target": target,
        "exposure_kg_day": log_uniform(10, 1e4),
        "window": [low, high],
        "events": events.tolist(),
        "resolution": gaussian if rng.random() < 0.7 else {"kind": "perfect"},
        "efficiency": {"observed": efficiency},
        "background": background,
    }
    return spec, {"mass": mass, "delta": delta, "fn_fp": fn_fp}


class _Readout:
    """How one element's recoils are measured."""

    def __init__(self, spec, symbol):
        own = spec.get("elements", {}).get(symbol, {})
        scale = own if {"mean", "quenching"} & set(own) else spec
        table = np.array(scale.get("mean", [[1, scale.get("quenching", 1)]]), float)
        table = np.r_[[[0, 0]], table] if table[0, 0] > 0 else table
        self.energies, self.means = np.r_[table, [table[-1] + 1e7 * (table[-1] - table[-2])]].T
        self.true, self.observed = (
            [_table(part.get("efficiency", {}).get(key, 1)) for part in (spec, own)]
            for key in ("true", "observed")
        )
        self.events = np.array(spec["events"], float)
        self.window = spec["window"]
        self.resolution = spec["resolution"]
        self.kind = self.resolution["kind"]
        corners = np.concatenate([self.window, *(x for x, _ in self.observed)])
        self.corners = np.unique(np.clip(corners, *self.window))

    def recoil(self, mean):
        return np.interp(mean, self.means, self.energies)

    def sigma(self, mean):
        c, s = (np.r_[self.resolution.get(key, 0), 0, 0] for key in ("variance", "sigma"))
        added = s[0] + s[1] * np.sqrt(mean) + s[2] * mean
        return np.sqrt(c[0] + c[1] * mean + c[2] * mean**2 + added**2)

    def lowest(self, tail):
        """The lowest recoil energy that is integrated over."""

        def reach(mean):
            return mean + tail * self.sigma(mean) - self.window[0]

        if self.kind != "gaussian" or tail is None or reach(0.0) >= 0:
            return 1e-4
        return max(1e-4, self.recoil(optimize.brentq(reach, 0, self.window[0])))

    def knots(self):
        """Recoil energies at the tables' corners, and close together round each feature."""
        marks = np.r_[self.corners, self.events]
        if self.kind == "gaussian":
            marks = np.ravel(marks + np.linspace(-12, 12, 73)[:, None] * self.sigma(marks))
        return np.concatenate([self.recoil(marks), self.energies, *(x for x, _ in self.true)])

    def kernel(self, energy):
        """The chance of being counted, then the density at each event, for each recoil."""
        mean = np.interp(energy, self.energies, self.means)
        if self.kind == "perfect":
            rows = np.zeros((1 + len(self.events), len(mean)))
            inside = (self.window[0] < mean) & (mean < self.window[1])
            rows[0] = inside * _product(self.observed, mean)
        elif self.kind == "gaussian":
            rows = self._smeared(mean, self.sigma(mean))
        else:
            n = np.arange(1.0, 3 * self.window[1] + 30)
            rows = self._smeared(n, self.resolution["sigma"] * np.sqrt(n))
            rows = rows @ stats.poisson.pmf(n[:, None], mean)
        return rows * _product(self.true, energy)

    def lines(self):
        """With perfect resolution: each event's recoil energy, and efficiency × dE/dx."""
        energy = self.recoil(self.events)
        jacobian = (self.recoil(self.events * (1 + 1e-7)) - energy) / (1e-7 * self.events)
        return energy, jacobian * _product(self.observed, self.events) * _product(self.true, energy)

    def _smeared(self, mean, sigma):
        counted = np.zeros_like(mean)
        for left, right in zip(self.corners[:-1], self.corners[1:], strict=True):
            low, high = (np.clip((end - mean) / sigma, -10, 10) for end in (left, right))
            near = low < high
            z, weight = _gauss(low[near], high[near], 40)
            x = mean[near, None] + sigma[near, None] * z
            counted[near] += np.sum(weight * np.exp(-(z**2) / 2) * _product(self.observed, x), -1)
        z = (self.events[:, None] - mean) / sigma
        density = np.exp(-(z**2) / 2) / sigma * _product(self.observed, self.events)[:, None]
        return np.vstack([counted, density]) / np.sqrt(2 * np.pi)


def _table(curve):
    return np.array([[0, curve], [1e5, curve]] if np.isscalar(curve) else curve, float).T


def _product(tables, x):
    common, own = (np.interp(x, *table, left=0, right=0) for table in tables)
    return common * own


def _gauss(low, high, order):
    points, weights = special.roots_legendre(order)
    half = (high - low)[:, None] / 2
    return low[:, None] + half * (points + 1), half * weights


def _range_sums(cells, start, stop):
    """Sums of cells[:, start:stop], taken from whichever end keeps a small tail's precision."""
    left = np.cumsum(np.pad(cells, ((0, 0), (1, 0))), axis=1)
    right = np.cumsum(np.pad(cells, ((0, 0), (0, 1)))[:, ::-1], axis=1)[:, ::-1]
    from_left = np.abs(left[:, stop]) < np.abs(right[:, start])
    return np.where(from_left, left[:, stop] - left[:, start], right[:, start] - right[:, stop])


def critical_gap(mu):
    """Yellin's C₀ = 0.9, from the sum in arXiv:physics/0203002."""

    def chance(x):
        terms = (
            (k * x - mu) ** (k - 1) * (k * x - mu - k) * math.exp(-k * x) / math.factorial(k)
            for k in range(1, int(mu / x) + 1)
        )
        return 1 + sum(terms) - 0.9

    return optimize.brentq(chance, 2.0, mu * (1 - 1e-12))
