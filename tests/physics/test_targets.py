"""Targets as papers spell them."""

import pytest

from ehijax.errors import InputError
from ehijax.io.detectors.loader import detector_from_dict
from ehijax.physics.nuclei import target_fractions

# Mass fractions from the standard atomic weights.
SPELLINGS = [
    ({"Na": 0.1534, "I": 0.8466}, "NaI(Tl)|NaI (Tl)|NaI[Tl]|NaI:Tl|NAI(TL)|NaI(TI)|NaI-Tl|NaITl"),
    (
        {"Na": 0.1534, "I": 0.8466},
        "Tl-doped NaI|Tl:NaI|NaI (Tl-doped)|NaI(Tl) crystal|sodium iodide|nai|NaI(Tl,Li)",
    ),
    ({"Cs": 0.5115, "I": 0.4885}, "CsI[Na]|CsI(Na)|CsI:Tl|CSI|csi"),
    ({"Ca": 0.5133, "F": 0.4867}, "CaF2(Eu)|CaF$_2$:Eu$^{2+}$|CAF2|CaF2Eu|CaF2 Eu|CaF2+Eu"),
    ({"Ca": 0.5409, "O": 0.4319, "H": 0.0272}, "Ca(OH)2|Ca(OH)₂"),
    ({"Ca": 0.1392, "W": 0.6385, "O": 0.2223}, r"CAWO4|cawo4|CaWO₄|$\mathrm{CaWO_{4}}$"),
    ({"Si": 0.4674, "O": 0.5326}, "SIO2|SiO2|quartz"),
    ({"C": 0.1577, "S": 0.8423}, "CS2"),
    ({"C": 0.2729, "O": 0.7271}, "CO2"),
    ({"C": 0.8773, "H": 0.1227}, "C18H30"),
    ({"Li-6": 0.2405, "F": 0.7595}, "6LiF|^6LiF|⁶LiF|Li[6]F"),
    ({"Ge-73": 1}, "Ge73|73Ge|^{73}Ge|$^{73}$Ge|⁷³Ge|Ge-73|GE73|73-Ge|Ge[73]|germanium-73|Ge 73"),
    ({"He-3": 1}, "He3|3He|³He"),
    ({"Xe": 1}, "LXe|xenon|Xenon|liquid xenon|XE|natXe|^{nat}Xe"),
    ({"Ge": 1}, "HPGe|Ge(Li)|GE"),
    ({"Si": 1}, "SI|silicon"),
    ({"Na": 0.1534, "I": 0.8466}, "Na I|1Na+1I"),
    ({"H": 1}, "H2"),
    ({"N": 1}, "N2"),
]


@pytest.mark.parametrize(
    ("target", "expected"),
    [(target, expected) for expected, targets in SPELLINGS for target in targets.split("|")],
)
def test_spellings(target, expected):
    assert target_fractions(target) == pytest.approx(expected, abs=1e-4)
    assert target_fractions({target: 1.0}) == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize(
    ("target", "words"),
    [
        ("SNO2", "did you mean SnO2"),
        ("SI3N4", "did you mean Si3N4"),
        ("INSB", "did you mean InSb"),
        ("NI", "did you mean Ni"),
        ("Ge730", "730 atoms"),
        ("Li2100MoO4", "2100 atoms"),
        ("40Ca100MoO4", "100 atoms"),
        ("NaI127", "127 atoms"),
        ("Li6F", "6 atoms"),
        ("Ar(Xe)", "dopant"),
        ("NaI(T1)", "dopant"),
        ("Ne+CH4", "mixture"),
        ("Ar CH4", "mixture"),
        ("Nal", "target"),
        ("", "not a chemical formula"),
    ],
)
def test_doubtful_targets_are_refused(target, words):
    with pytest.raises(InputError, match=words):
        target_fractions(target)


def test_keys_are_spelled_as_freely():
    detector = detector_from_dict(
        {"format": 1, "name": "a", "exposure_kg_day": 1, "count": 0}
        | {"target": {"73Ge": 0.25, "CO": 0.25, "NaI(Tl)": 0.5}}
        | {"elements": {"Ge73": {"quenching": 0.2}}}
    )
    assert [element.name for element in detector.elements] == ["Ge-73", "Co", "Na", "I"]
    assert detector.elements[0].mean.y[1] == 0.2
