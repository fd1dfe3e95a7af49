"""What results on Galactic shells say of their boundary, and what their data's caveats claim."""

import numpy as np
import pytest

import ehijax as ehi

FASTEST = "The best fit's shell at 544 km/s is on the boundary, at v_escape"


@pytest.mark.parametrize(("mass", "times"), [(5.0, 1), (50.0, 0)])
def test_a_result_repeats_that_its_fit_needs_the_fastest_shell(mass, times):
    dama = ehi.load_detector("dama-libra-2021")
    lik = ehi.Likelihood(dama, ehi.Wimp(mass), basis=ehi.GalacticShells())
    band = ehi.confidence_band(lik, [100.0, 300.0, 500.0, 900.0])
    assert band.fit.boundary.count("v_escape") == times
    assert [str(result).count(FASTEST) for result in (band.fit, band)] == [times, times]


def test_the_scatter_of_the_high_bins_is_as_the_caveat_says():
    dama = ehi.load_detector("dama-libra-2021")
    pulls = (dama.bins.values / dama.bins.errors)[dama.bins.edges[:-1] >= 8]
    assert f"The {len(pulls)} bins above 8 keVee" in dama.caveats[-1]
    assert f"is {np.sum(pulls**2):.0f} against zero" in dama.caveats[-1]
