"""The mean observable against recoil energy: from a curve, a quenching factor, or a model."""

from collections.abc import Mapping

import numpy as np

from ehijax.detectors.curve import Curve
from ehijax.errors import InputError
from ehijax.io.detectors import points, schema, thinning
from ehijax.io.detectors.curves import read_curve
from ehijax.io.detectors.reader import Reader
from ehijax.physics.nuclei import Nuclei

#: Where a model is tabulated [keV]. Straight lines between these hold it to 3e-5.
_RECOILS = np.geomspace(1e-3, 1e4, 512)
#: A mean grows about as the recoil energy does, and a factor hardly at all. These powers of the
#: energy part the two.
_SLOWEST_MEAN, _FASTEST_FACTOR = 0.5, 0.85


def read_means(
    document: schema.Document, nuclei: Mapping[str, Nuclei], reader: Reader, top: float
) -> dict[str, Curve]:
    """The mean of each element: its own, or else the common one. The window ends at `top`."""
    is_smeared = document.resolution is not None and document.resolution.kind != "perfect"
    # A mean places the threshold, so it is held closer than an efficiency. Without smearing its
    # slope enters the rate at each event, and thinning keeps values but not slopes.
    tolerance = thinning.TOLERANCE / 10 if is_smeared else 0.0
    common, means = _given(document, "", reader, tolerance, top), {}
    for name, own in nuclei.items():
        section, prefix = document.elements.get(name, schema.Response()), f"elements.{name}."
        mean = _given(section, prefix, reader, tolerance, top) or common
        if mean is None and not reader.unit.startswith("keV"):
            raise InputError(f"{name} has no light yield; give mean, in {reader.unit} against keV")
        if isinstance(mean, schema.QuenchingModel):
            mean = _lindhard(own, mean.k)
        means[name] = mean or _proportional(1.0)
    if isinstance(document.quenching, schema.QuenchingModel) and len(nuclei) > 1:
        with reader.account.about("quenching"):
            reader.account.note("takes Lindhard's model for each element alone, not the compound")
    return means


def _given(
    given: schema.Response, prefix: str, reader: Reader, tolerance: float, top: float
) -> Curve | schema.QuenchingModel | None:
    factor, is_energy = given.quenching, reader.unit.startswith("keV")
    if factor is None:
        if given.mean is None:
            return None
        with reader.account.about(f"{prefix}mean"):
            curve = read_curve(given.mean, "mean", reader, tolerance=tolerance)
            if not reader.verbatim:
                _check_mean(curve, reader, isinstance(given.mean, schema.TableFile))
            return _rising(curve)
    if given.mean is not None:
        raise InputError(f"{prefix}quenching and {prefix}mean say the same thing; keep one")
    if isinstance(factor, float) and factor > 1 and is_energy:
        raise InputError(f"{prefix}quenching is above 1; give it as a fraction")
    with reader.account.about(f"{prefix}quenching"):
        if isinstance(factor, float):
            reader.account.fact(f"{factor:g}")
            return _proportional(factor)
        if not is_energy:
            raise InputError(f"a table or a model gives keVee, not {reader.unit}; give mean")
        if isinstance(factor, schema.QuenchingModel):
            reader.account.fact(f"Lindhard's model, with k = {factor.k or '0.133 Z^(2/3)/A^(1/2)'}")
            return factor
        return _from_factors(
            read_curve(factor, "quenching", reader, tolerance=tolerance), reader, top
        )


def _proportional(factor: float) -> Curve:
    return Curve(np.array([0.0, 1.0]), np.array([0.0, factor]))


def _from_factors(factor: Curve, reader: Reader, top: float) -> Curve:
    if factor.y.max() > 1:
        raise InputError(f"{factor.y.max():g} is above 1; give the factor as a fraction")
    # Near its threshold, below some keV, a true factor does rise that fast.
    if _growth(factor) > _FASTEST_FACTOR and factor.x[-1] > 3 and not reader.verbatim:
        raise InputError(
            "it grows as the recoil energy does, like a visible energy; give it as mean"
        )
    if factor.x[-1] * factor.y[-1] < top:
        reader.account.note(f"ends at {factor.x[-1]:g} keV; the mean continues straight from there")
    ends = np.array([0.0, factor.x[-1]])
    return _rising(points.product(factor, Curve(ends, ends)))


def _lindhard(nuclei: Nuclei, k: float | None) -> Curve:
    """Lindhard's ionisation yield, in the form of Lewin and Smith, Astropart. Phys. 6 (1996) 87."""
    z, a = nuclei.z[0], np.average(nuclei.a, weights=nuclei.fraction / nuclei.mass)
    reduced = 11.5 * _RECOILS * z ** (-7 / 3)
    ratio = (k or 0.133 * z ** (2 / 3) / a**0.5) * (
        3 * reduced**0.15 + 0.7 * reduced**0.6 + reduced
    )
    return _rising(Curve(_RECOILS, _RECOILS * ratio / (1 + ratio)))


def _check_mean(curve: Curve, reader: Reader, is_table: bool) -> None:
    x, y = np.asarray(curve.x), np.asarray(curve.y)
    # For a few listed points that do not rise, `_rising` has the plainer message.
    growth = _growth(curve, 10.0 if y.max() <= 1 else np.inf)  # a mean may level off
    if (is_table or np.all(np.diff(y) > 0)) and growth < _SLOWEST_MEAN:
        raise InputError(
            "it hardly grows with the recoil energy, and so looks like a quenching factor or a"
            " yield; give it as quenching, multiply it by the recoil energy, or if it is"
            " meant, set verbatim = true"
        )
    ratio = np.max(y[x > 0] / x[x > 0], initial=0.0)
    fault = f"is up to {ratio:.3g} times the recoil energy"
    remedy = "give the recoil energy first or as x_column, or verbatim = true if that is meant"
    # In plain keV a detector may amplify, as by the Neganov-Luke effect.
    if ratio > {"keVee": 1.05, "keV": 1.5 if is_table else np.inf}.get(reader.unit, np.inf):
        raise InputError(f"it {fault}; {remedy}")
    if ratio > 1.5 and reader.unit.startswith("keV"):
        reader.account.doubt(f"{fault}; {remedy}")


def _growth(curve: Curve, reach: float = 10.0) -> float:
    """The power of the energy by which a curve grows within a factor `reach` of its end."""
    x, y = np.asarray(curve.x), np.asarray(curve.y)
    start = max(x[x > 0].min(), x[-1] / reach)
    with np.errstate(divide="ignore", invalid="ignore"):
        return float(np.log(y[-1] / np.interp(start, x, y)) / np.log(x[-1] / start))


def _rising(curve: Curve) -> Curve:
    x, y = np.unique(np.stack([curve.x, curve.y]), axis=1)
    if x[0] > 0:
        x, y = np.append(0.0, x), np.append(0.0, y)
    if (stalled := (np.diff(x) <= 0) | (np.diff(y) <= 0)).any():
        raise InputError(
            f"it must rise strictly from 0 keV, but does not at {x[1:][stalled][0]:g} keV; correct"
            " or remove that point"
        )
    return Curve(x, y)
