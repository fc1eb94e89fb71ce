"""The default model, and its variant `alone`. See docs/method/models.md."""

from functools import partial

import numpy as np

from mosaik_digmm.common.distribution import LEVELS
from mosaik_digmm.network.network import Sharing
from mosaik_digmm.scheme import features
from mosaik_digmm.scheme.context import Context, Surroundings, inverse_arcsine
from mosaik_digmm.scheme.models.base import Model, Series, Setting
from mosaik_digmm.scheme.stages import correction
from mosaik_digmm.scheme.stages.conditional_mean import JointGaussian
from mosaik_digmm.scheme.stages.location_scale import Location, Scale
from mosaik_digmm.scheme.stages.shape import Shape
from mosaik_digmm.scheme.stages.tails import KNOT_WEIGHTS, TAIL_KNOTS, Tails

_MEDIAN = len(LEVELS) // 2
# A day ahead, a rare residual heeds the predicted scale less than a usual one does. These are the
# powers of the relative scale that the quantiles at TAIL_LEVELS lose, as chosen on the 17 cases.
_SCALE_DOUBT = np.array([0.1, 0.2, 0.3, 0.1, 0.2, 0.3]) @ KNOT_WEIGHTS
_IS_DOUBTFUL = LEVELS > 0.9  # these quantiles allow for the data being wrong


class Alone(Model):
    """Each series from its own data."""

    TAKES_INPUTS = True

    def __init__(self, setting: Setting) -> None:
        self._inputs, kind, clock = tuple(setting.inputs), setting.kind, setting.clock
        tables, sharing = self._tables(), self.sharers(setting)
        self.location = Location(len(kind), tables.location.names, clock)
        self.scale = Scale(len(kind), tables.scale.names, clock)
        self.correction = correction.Correction(sharing, tables.correction.names, clock)
        self.shape = Shape(sharing, kind, clock)
        self.tails = Tails(sharing, kind, clock)

    def quantiles(self, series: Series) -> np.ndarray:
        tables, c = self._tables(), self._context(series)
        c.set_mean(self._conditional_mean(c, series))
        c.set_location(c.mean + self._shift(c, tables.location.evaluate(c)))
        c.scale = c.expected_residual * self._relative_scale(c, tables.scale.evaluate(c))
        location, scale = self._corrected(c, tables.correction.evaluate(c))
        quantiles = self._shaped(c, location, c.widened(scale))
        # A forecast may be 0 because it was lost, so the band also covers the wind going on.
        quantiles += c.lost_forecast[..., None] * _IS_DOUBTFUL
        if c.is_stopped.any():
            # It most likely stays so, but its band must hold on the day that it starts.
            stays_still = c.is_stopped[..., None] & ~_IS_DOUBTFUL
            quantiles = np.where(stays_still, np.minimum(quantiles, 0.0), quantiles)
        return inverse_arcsine(quantiles)

    def _tables(self) -> features.Tables:
        return features.tables(self._inputs)

    def _context(self, series: Series) -> Context:
        return Context(series.steps, series.is_idle, series.inputs, series.absent_mw)

    def _conditional_mean(self, c: Context, series: Series) -> np.ndarray:
        return c.persistence

    def _shift(self, c: Context, X: np.ndarray) -> np.ndarray:
        def y() -> np.ndarray:
            return np.dstack([past.outcomes - past.means, past.usual_persistence_residuals])

        past = c.history
        return c.steps.out_of_sample("location_features", self.location, X, y)

    def _relative_scale(self, c: Context, X: np.ndarray) -> np.ndarray:
        y = c.history.residuals / c.history.usual_residuals
        return c.steps.out_of_sample("scale_features", self.scale, X, y)

    def _corrected(self, c: Context, X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        steps = c.steps
        scales = steps.keep("scale", c.scale)
        # A wide band has more to gain.
        weights = steps.keep("weight", c.scale / c.expected_residual)
        y = partial(correction.targets, c.history.outcomes, c.history.locations, scales, weights)
        found = steps.out_of_sample("correction_features", self.correction, X, y)
        return c.location + c.scale * found[..., 0], c.scale * np.exp(found[..., 1])

    def _shaped(self, c: Context, location: np.ndarray, scale: np.ndarray) -> np.ndarray:
        X = np.concatenate([location[..., None], scale[..., None]], axis=2)
        z = c.steps.out_of_sample("shape_features", self.shape, X, c.history.outcomes)
        median = (location + scale * z[..., _MEDIAN])[..., None]
        doubt = (1 - c.recency) * np.log(scale / c.expected_residual)
        distances = (z - z[..., _MEDIAN, None]) * scale[..., None]
        distances *= np.exp(-doubt[..., None] * _SCALE_DOUBT)

        X = np.concatenate([median, distances[..., TAIL_KNOTS]], axis=2)
        distances *= c.steps.out_of_sample("tail_features", self.tails, X, c.history.outcomes)
        # The factors differ from level to level, and must not let quantiles cross.
        below, above = distances[..., _MEDIAN::-1], distances[..., _MEDIAN:]
        below[:], above[:] = np.minimum.accumulate(below, 2), np.maximum.accumulate(above, 2)
        return median + distances


class Refined(Alone):
    """An owner's sites learn together, and a Gaussian over their columns corrects persistence.

    Of other owners it sees only the totals of the regions, which are masked sums.
    """

    IS_JOINT = True

    def __init__(self, setting: Setting) -> None:
        super().__init__(setting)
        own, self._regions = features.shared_table().names, setting.regions
        of_regions = [f"region{region}_{name}" for region in range(self._regions) for name in own]
        self.joint = JointGaussian(
            self.shape.sharing, setting.sites, own, of_regions, setting.clock
        )

    def sharers(self, setting: Setting) -> Sharing:
        return setting.within_owners

    def _conditional_mean(self, c: Context, series: Series) -> np.ndarray:
        X = _shared_columns(c)
        if c.steps.misfits is not None:  # such a site would mislead the others
            X[c.steps.newest(c.steps.misfits)] = np.nan
        if series.regions:
            # From (copy and region, step, column) to the regions side by side, at each MP.
            of_regions = _shared_columns(Surroundings(series.regions))
            by_copy = of_regions.reshape(-1, self._regions, *X.shape[1:])
            X = np.concatenate(np.broadcast_arrays(X, *by_copy.swapaxes(0, 1)), axis=2)
        y = c.history.outcomes - c.history.persistences
        return c.persistence + c.steps.out_of_sample("joint_features", self.joint, X, y)


def _shared_columns(c: Surroundings) -> np.ndarray:
    """A series with no forecast takes no part."""
    X = features.shared_table().evaluate(c)
    X[np.isnan(c.forecast)] = np.nan
    return X
