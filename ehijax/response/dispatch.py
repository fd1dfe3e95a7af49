"""Which scattering process a WIMP has, and which response a detector. Others register here."""

import functools

from ehijax.core.host import to_host
from ehijax.detectors.matrix import Matrix
from ehijax.detectors.model import Detector, Element
from ehijax.detectors.resolution import Resolution
from ehijax.physics.interactions import Interaction, Wimp
from ehijax.physics.nuclei import Nuclei
from ehijax.response.detection import Response
from ehijax.response.matrix import Tabled
from ehijax.response.nuclear_recoil import NuclearRecoil
from ehijax.response.process import Process
from ehijax.response.smearing import Smearing


@functools.singledispatch
def process_for(interaction: Interaction, wimp: Wimp, nuclei: Nuclei) -> Process:
    """How a `wimp` with this kind of `interaction` scatters in one element."""
    return NuclearRecoil(wimp, nuclei)


@functools.singledispatch
def response_for(resolution: Resolution, detector: Detector, element: Element) -> Response:
    """How a `detector` with this kind of `resolution` sees one of its elements."""
    curves = element.mean, element.true_efficiency, element.observed_efficiency
    return Smearing(*curves, resolution, detector.window, detector.span)


@response_for.register
def _tabled(resolution: Matrix, detector: Detector, element: Element) -> Response:
    return to_host(Tabled(resolution, element.true_efficiency))
