import numpy as np

from ehijax.detectors.curve import Curve
from ehijax.detectors.model import Detector, Element
from ehijax.detectors.resolution import Perfect
from ehijax.physics.interactions import Wimp
from ehijax.physics.nuclei import isotopes
from ehijax.response.steps import step_rates


def test_xi_of_an_ideal_detector_matches_direct_quadrature():
    one = Curve(np.array([0.0, 100.0]), np.ones(2))
    same = Curve(np.array([0.0, 1.0]), np.array([0.0, 1.0]))
    silicon = Element("Si", isotopes("Si-28", 1.0, {}), same, one, one)
    det = Detector("ideal", (silicon,), 1.0, [7, 100], Perfect(), events=[9.0])
    xi = step_rates(det, Wimp(9), det.events, det.window, np.array([300.0, 700.0])).counts[:, 0]

    m_t, mu_p = 26.06034, 9 * 0.938272 / 9.938272
    highest = 2e6 * (9 * m_t / (9 + m_t) * 700 / 299792.458) ** 2 / m_t
    energy = np.linspace(7, highest, 4001)
    q = np.sqrt(2e-6 * m_t * energy) / 0.197327
    x = q * np.sqrt((1.23 * 28 ** (1 / 3) - 0.6) ** 2 + 7 / 3 * (np.pi * 0.52) ** 2 - 5 * 0.81)
    helm = (3 * (np.sin(x) - x * np.cos(x)) / x**3) ** 2 * np.exp(-0.81 * q**2)
    expected = 28**2 / (2 * mu_p**2) * 1e-6 * np.trapezoid(helm, energy) / 1.782662e-27
    np.testing.assert_allclose(xi, [0, expected], rtol=1e-5)
