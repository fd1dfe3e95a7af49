"""A detector's response: the chance of each row of the data, against true energy."""

import abc
from typing import NamedTuple

from jaxtyping import Float

from ehijax.core.arrays import Values
from ehijax.core.pytree import Pytree
from ehijax.detectors.curve import Curve
from ehijax.detectors.kernels.pieces import Piece

#: Recoils whose mean lies more standard deviations than this outside the window are dropped.
TAIL_CUT = 8.0
#: A step that reaches no recoil within this many deviations of the window is "in the tail".
TAIL_START = 3.0

#: Values of the observable: where a density is wanted, and the edges of intervals to be counted.
Points = Float[Values, " points"]
BinEdges = Float[Values, " intervals+1"]


class Scales(NamedTuple):
    """Where and how fast a response changes, in true energy [keV]. Nodes are placed by these."""

    ranges: Float[Values, "2 2"]  #: the ends of the visible energies, and of those not in the tail
    energy: Float[Values, " marks"]  #: of each event or bin edge, padded with copies
    sigma: Curve  #: the standard deviation, from one end of the accepted window to the other
    #: At each mark, the standard deviation and a weight; None with perfect resolution.
    smearing: Float[Values, "2 marks"] | None


class Response(Pytree, abc.ABC):
    """How a detector sees the energy deposited in one element. None of it depends on the WIMP."""

    @abc.abstractmethod
    def pieces(self, points: Points, edges: BinEdges) -> list[Piece]:
        """The kernel in stacks of pieces, with a row for each point and then for each interval."""

    @abc.abstractmethod
    def scales(self, marks: Points, multiplicity: Points) -> Scales:
        """Its scales for data that have `multiplicity` events at each of the `marks`."""

    @abc.abstractmethod
    def counted(self) -> Float[Values, " 2"]:
        """The lowest and highest true energy [keV] that would be counted without any smearing."""
