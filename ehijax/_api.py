"""The public names."""

from ehijax.core.pytree import static
from ehijax.detectors.model import Detector
from ehijax.errors import AccuracyWarning, InputError, InputWarning
from ehijax.inference.capture import capture_rate
from ehijax.inference.halo.band import Band, confidence_band
from ehijax.inference.halo.comparison import Comparison, compare
from ehijax.inference.halo.compatibility import Compatibility, compatibility
from ehijax.inference.halo.crosses import Crosses, crosses
from ehijax.inference.halo.fit import Fit, best_fit
from ehijax.inference.halo.prediction import Prediction, predict_events
from ehijax.inference.halo.scan import Scan, profile_scan
from ehijax.inference.halo.unmodulated import UnmodulatedSignal, unmodulated_signal
from ehijax.inference.limits.cross_section_curves import limit_curves
from ehijax.inference.limits.expected import ExpectedLimit, expected_limit
from ehijax.inference.limits.upper import cross_section_limit, upper_limit
from ehijax.inference.particle.cross_section_map import cross_section_map
from ehijax.inference.particle.interval import Interval, cross_section_interval
from ehijax.inference.particle.map_result import ParameterMap
from ehijax.inference.particle.parameter_fit import ParameterFit, fit_parameters
from ehijax.inference.particle.parameter_map import parameter_map
from ehijax.inference.simulation import simulate
from ehijax.inference.spectra import expected_events, expected_spectrum
from ehijax.io.detectors.loader import detector_from_dict, load_detector
from ehijax.io.halos import load_halo
from ehijax.io.results.files import load_result, save_result
from ehijax.likelihood.model import Likelihood
from ehijax.physics.galactic_halo import GalacticHalo
from ehijax.physics.halo_family import HaloFamily
from ehijax.physics.halos import StandardHalo
from ehijax.physics.interactions import Interaction, Wimp
from ehijax.physics.interactions.anapole import Anapole
from ehijax.physics.interactions.dipole import MagneticDipole
from ehijax.physics.interactions.electron import ElectronScattering
from ehijax.physics.interactions.mediator import FiniteMediator
from ehijax.physics.interactions.migdal import Migdal
from ehijax.physics.interactions.millicharge import Millicharge
from ehijax.physics.interactions.operators import Operators
from ehijax.physics.interactions.spin_dependent import SpinDependent
from ehijax.physics.interactions.spin_independent import SpinIndependent
from ehijax.physics.tabulated_halo import TabulatedHalo
from ehijax.response.shells import GalacticShells
from ehijax.runtime.settings import configure

__all__ = [
    "AccuracyWarning",
    "Anapole",
    "Band",
    "Comparison",
    "Compatibility",
    "Crosses",
    "Detector",
    "ElectronScattering",
    "ExpectedLimit",
    "FiniteMediator",
    "Fit",
    "GalacticHalo",
    "GalacticShells",
    "HaloFamily",
    "InputError",
    "InputWarning",
    "Interaction",
    "Interval",
    "Likelihood",
    "MagneticDipole",
    "Migdal",
    "Millicharge",
    "Operators",
    "ParameterFit",
    "ParameterMap",
    "Prediction",
    "Scan",
    "SpinDependent",
    "SpinIndependent",
    "StandardHalo",
    "TabulatedHalo",
    "UnmodulatedSignal",
    "Wimp",
    "best_fit",
    "capture_rate",
    "compare",
    "compatibility",
    "confidence_band",
    "configure",
    "cross_section_interval",
    "cross_section_limit",
    "cross_section_map",
    "crosses",
    "detector_from_dict",
    "expected_events",
    "expected_limit",
    "expected_spectrum",
    "fit_parameters",
    "limit_curves",
    "load_detector",
    "load_halo",
    "load_result",
    "parameter_map",
    "predict_events",
    "profile_scan",
    "save_result",
    "simulate",
    "static",
    "unmodulated_signal",
    "upper_limit",
]
