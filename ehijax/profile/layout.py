"""A set of halos laid out on a table, with each column's signal in any other detectors."""

import dataclasses
import functools

import numpy as np
from jaxtyping import Float

from ehijax.core.arrays import Values
from ehijax.core.pytree import altered
from ehijax.likelihood.focus import crowded
from ehijax.likelihood.model import Likelihood, setup_of, wimp_of
from ehijax.likelihood.table import Candidates, Table, laid_out, table_on
from ehijax.profile.halo_sets.base import HaloSet, Normalised
from ehijax.profile.nulls import Null, null_features, null_signals
from ehijax.profile.target import Target, on_table
from ehijax.response.basis import Signals
from ehijax.response.nodes import Features, of_recoils


@dataclasses.dataclass(frozen=True, eq=False)
class Layout:
    """The `halos` for a `likelihood`. Each part is computed when it is first needed.

    Attributes:
        nulls: the experiments that cap their signal.
        target: another detector, about whose signal a quantity may ask.
        focus: positions round which the nodes are to crowd, if any.
    """

    likelihood: Likelihood
    halos: HaloSet
    nulls: tuple[Null, ...] = ()
    target: Target | None = None
    focus: Float[np.ndarray, " positions"] | None = None

    @functools.cached_property
    def table(self) -> Table:
        """The table, with further nodes where another detector's signal changes."""
        more = null_features(self.nulls)
        if self.target is not None:
            # Shells smooth all but the onset of a signal, which the data's own table already has.
            is_own = self.target.detector.name in (x.name for x in self.likelihood.detectors)
            more += () if is_own and self.likelihood.basis.modulates else self.target.features()
        if self.focus is None:
            return self.halos.table_for(self.likelihood, more)
        given = setup_of(self.likelihood), wimp_of(self.likelihood)
        v, starts = laid_out(*given, more)
        return table_on(*given, crowded(np.asarray(v), self.focus), starts)

    @property
    def candidates(self) -> Candidates:
        """The table's, for a WIMP that may have been frozen for more elements since."""
        return altered(self.table.candidates, wimp=wimp_of(self.likelihood))

    @property
    def normalised(self) -> Normalised:
        """The `halos`, which must have a cross section."""
        assert isinstance(self.halos, Normalised)
        return self.halos

    @property
    def watching(self) -> tuple[Features, ...]:
        """The features of all detectors that limit the halo by their recoils."""
        return (*self.table.setup.features, *of_recoils(null_features(self.nulls)))

    @functools.cached_property
    def signals(self) -> Signals:
        """The signal of each column in each bin of the target."""
        assert self.target is not None
        return on_table(self.table, self.target.source(self.candidates))

    @functools.cached_property
    def null_signals(self) -> tuple[Float[Values, "columns intervals"], ...]:
        """The same in the intervals of each null experiment."""
        return null_signals(self.halos, self.table, self.nulls)
