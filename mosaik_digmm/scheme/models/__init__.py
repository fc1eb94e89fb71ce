"""The models, by the names that users choose them by."""

from mosaik_digmm.scheme.models.base import Model
from mosaik_digmm.scheme.models.baselines import BinnedErrors, PastErrors, PersistedErrors
from mosaik_digmm.scheme.models.paper import Paper
from mosaik_digmm.scheme.models.pool import Pool
from mosaik_digmm.scheme.models.refined import Alone, Refined

MODELS: dict[str, type[Model]] = {
    "refined": Refined,
    "private": Refined,  # it differs only in who the owners are: see SchemeSettings.owners_of
    "given": Refined,  # which serves only where the given quantiles are missing
    "paper": Paper,
    "alone": Alone,
    "marginal": PastErrors,
    "bins": BinnedErrors,
    "persistence": PersistedErrors,
}
BASELINES = ("marginal", "bins", "persistence")
"""Every report compares with these."""


def pool_model_for(model: type[Model]) -> type[Model]:
    if model.SERVES_ITS_POOL:
        return model
    return Pool if issubclass(model, Alone) else Alone
