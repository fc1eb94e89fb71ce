"""The default model, and its variant `alone`. See docs/method/models.md."""

import numpy as np

from mosaik_digmm.common.clock import Clock
from mosaik_digmm.common.distribution import LEVELS
from mosaik_digmm.network.network import Network
from mosaik_digmm.network.owners import WithinOwners
from mosaik_digmm.scheme import features
from mosaik_digmm.scheme.context import Context, inverse_arcsine
from mosaik_digmm.scheme.models.base import Model
from mosaik_digmm.scheme.stages import correction
from mosaik_digmm.scheme.stages.conditional_mean import JointGaussian
from mosaik_digmm.scheme.stages.location_scale import Location, Scale
from mosaik_digmm.scheme.stages.shape import Shape
from mosaik_digmm.scheme.stages.tails import KNOT_WEIGHTS, TAIL_KNOTS, Tails

_MEDIAN = len(LEVELS) // 2
# A day ahead, a rare residual heeds the predicted scale less than a usual one does. These are the
# powers of the relative scale that the quantiles at TAIL_LEVELS lose, as chosen on the 17 cases.
_SCALE_DOUBT = np.array([0.1, 0.2, 0.3, 0.1, 0.2, 0.3]) @ KNOT_WEIGHTS
_DOUBTFUL_LEVEL = 0.9  # the quantiles above it allow for the data being wrong


class Alone(Model):
    """Each series from its own data, but for the last three stages, which `sharing` shares."""

    def __init__(
        self, sharing: Network | WithinOwners, kind: np.ndarray, clock: Clock, inputs: list[str]
    ) -> None:
        self._inputs = inputs
        location, scale, of_correction = map(features.names, self._tables())
        self.location = Location(len(kind), location, clock)
        self.scale = Scale(len(kind), scale, clock)
        self.correction = correction.Correction(sharing, of_correction, clock)
        self.shape = Shape(sharing, kind, clock)
        self.tails = Tails(sharing, kind, clock)

    def quantiles(self, c: Context) -> np.ndarray:
        tables = self._tables()
        c.mean = self._conditional_mean(c)
        c.location = c.mean + self._shift(c, features.evaluate(tables.location, c))
        c.scale = c.expected_residual * self._relative_scale(c, features.evaluate(tables.scale, c))
        location, scale = self._corrected(c, features.evaluate(tables.correction, c))
        quantiles = self._shaped(c, location, scale)
        # A forecast may be 0 because it was lost, so the band also covers the wind going on.
        quantiles += c.lost_forecast[..., None] * (LEVELS > _DOUBTFUL_LEVEL)
        # A stopped site most likely stays so, but its band must hold on the day that it starts.
        stays_still = c.is_stopped[..., None] & (LEVELS <= _DOUBTFUL_LEVEL)
        return inverse_arcsine(np.where(stays_still, np.minimum(quantiles, 0.0), quantiles))

    def _tables(self) -> features.Tables:
        return features.tables(self._inputs)

    def _conditional_mean(self, c: Context) -> np.ndarray:
        return c.persistence

    def _shift(self, c: Context, X: np.ndarray) -> np.ndarray:
        y = np.stack([c.outcomes - c.steps.keep("mean", c.mean), c.usual_persistence_residuals], 2)
        return c.steps.out_of_sample("location_features", self.location, X, y)

    def _relative_scale(self, c: Context, X: np.ndarray) -> np.ndarray:
        y = c.residuals / c.usual_residuals
        return c.steps.out_of_sample("scale_features", self.scale, X, y)

    def _corrected(self, c: Context, X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        steps = c.steps
        y = correction.targets(
            c.outcomes,
            steps.keep("location", c.location),
            steps.keep("scale", c.scale),
            steps.keep("weight", c.scale / c.expected_residual),  # a wide band has more to gain
        )
        found = steps.out_of_sample("correction_features", self.correction, X, y)
        return c.location + c.scale * found[..., 0], c.scale * np.exp(found[..., 1])

    def _shaped(self, c: Context, location: np.ndarray, scale: np.ndarray) -> np.ndarray:
        X = np.stack([location, scale], axis=2)
        z = c.steps.out_of_sample("shape_features", self.shape, X, c.outcomes)
        median = (location + scale * z[..., _MEDIAN])[..., None]
        doubt = (1 - c.recency) * np.log(scale / c.expected_residual)
        distances = (z - z[..., _MEDIAN, None]) * scale[..., None]
        distances *= np.exp(-doubt[..., None] * _SCALE_DOUBT)

        X = np.concatenate([median, distances[..., TAIL_KNOTS]], axis=2)
        distances *= c.steps.out_of_sample("tail_features", self.tails, X, c.outcomes)
        # The factors differ from level to level, and must not let quantiles cross.
        below, above = distances[..., _MEDIAN::-1], distances[..., _MEDIAN:]
        below[:], above[:] = np.minimum.accumulate(below, 2), np.maximum.accumulate(above, 2)
        return median + distances


class Refined(Alone):
    """A joint Gaussian over the columns of each owner's `sites` corrects persistence first.

    Of other owners it sees only the totals of so many `regions`, which are masked sums.
    """

    def __init__(
        self,
        sharing: Network | WithinOwners,
        sites: list[str],
        kind: np.ndarray,
        clock: Clock,
        inputs: list[str],
        regions: int,
    ) -> None:
        super().__init__(sharing, kind, clock, inputs)
        own, self._regions = features.names(features.SHARED_COLUMNS), regions
        of_regions = [f"region{region}_{name}" for region in range(regions) for name in own]
        self.joint = JointGaussian(sharing, sites, own, of_regions, clock)

    def _conditional_mean(self, c: Context) -> np.ndarray:
        X = _shared_columns(c)
        if c.regions:
            # From (copy and region, step, column) to the regions side by side, at each MP.
            by_copy = _shared_columns(c.regions).reshape(-1, self._regions, *X.shape[1:])
            X = np.concatenate(np.broadcast_arrays(X, *by_copy.swapaxes(0, 1)), axis=2)
        y = c.outcomes - c.steps.keep("persistence", c.persistence)
        return c.persistence + c.steps.out_of_sample("joint_features", self.joint, X, y)


def _shared_columns(c: Context) -> np.ndarray:
    """A series with no forecast takes no part."""
    X = features.evaluate(features.SHARED_COLUMNS, c)
    return np.where(np.isnan(c.forecast)[..., None], np.nan, X)
