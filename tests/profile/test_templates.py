"""A given halo's signal between the templates of a release."""

import numpy as np
from support import HALO, approx

import ehijax as ehi
from benchmarks.workloads import release
from ehijax.profile.halo_sets.one_halo import OneHalo
from ehijax.profile.templates import BetweenTemplates
from ehijax.response.sampling import unit_halo

WIMP = ehi.Wimp(6.0)


def test_the_signal_is_that_of_the_detector_at_those_shapes():
    detector, halos = release(2, 1), OneHalo(unit_halo(HALO, WIMP, None), 1.0)
    between = BetweenTemplates.of(ehi.Likelihood(detector, WIMP), halos)
    for charge, light in ((0.3, -1.6), (2.0, 0.25), (-3.0, 3.0)):
        values = {"charge": charge, "light": light}
        found = between({detector.shape_name(x): values[x.name] for x in detector.shapes}).signal
        fixed = detector.at_shapes(**values)
        events = ehi.expected_events(
            fixed, WIMP, lambda v: HALO.eta(v, WIMP, 1.0), edges=fixed.bins.edges
        )
        assert found.response[0, :81] == approx(np.asarray(events), rel=1e-7)  # two samplings


def test_a_quenching_is_no_template():
    detector = ehi.load_detector("dama-libra-2kev").with_quenching_error("Na", 0.15)
    lik = ehi.Likelihood(detector, WIMP, basis=ehi.GalacticShells())
    assert BetweenTemplates.of(lik, OneHalo(unit_halo(HALO, WIMP, None), 1.0)) is None
