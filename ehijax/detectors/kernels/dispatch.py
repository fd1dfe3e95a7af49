"""Which response a detector has. Others register here."""

import functools
from typing import TYPE_CHECKING

from ehijax.core.host import to_host
from ehijax.detectors.kernels.base import Response
from ehijax.detectors.kernels.matrix import MatrixResponse
from ehijax.detectors.kernels.smearing import Smearing
from ehijax.detectors.matrix import Matrix
from ehijax.detectors.resolution import Resolution

if TYPE_CHECKING:
    from ehijax.detectors.model import Detector, Element


@functools.singledispatch
def response_for(resolution: Resolution, detector: "Detector", element: "Element") -> Response:
    """How a `detector` with this kind of `resolution` sees one of its elements."""
    curves = element.mean, element.true_efficiency, element.observed_efficiency
    return Smearing(*curves, resolution, detector.window, detector.span)


@response_for.register(Matrix)
def _tabled(resolution: Matrix, detector: "Detector", element: "Element") -> Response:
    return to_host(MatrixResponse(resolution, element.true_efficiency))
