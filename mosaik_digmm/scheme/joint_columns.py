"""The columns of a joint model, when sites join or leave or their owners change."""

import numpy as np

from mosaik_digmm._plumbing.stateful import copy_features
from mosaik_digmm.estimators.recurrence import filled
from mosaik_digmm.network.network import Network
from mosaik_digmm.scheme.stages.conditional_mean import Gaussian, JointGaussian
from mosaik_digmm.scheme.stages.mixture import JointMixture

Joint = JointMixture | JointGaussian


def carry_gaussians(
    old: JointGaussian, new: JointGaussian, old_sites: list[str], new_sites: list[str]
) -> None:
    """Give each owner's Gaussian in `new` what those of its sites knew in `old`, by column.

    Sites that come from different Gaussians start as unrelated. Only the first of them brings the
    common columns, so the covariance stays positive.
    """
    old_row = {site: row for row, site in enumerate(old_sites)}
    kept = [old_row[site] for site in new_sites if site in old_row]
    had, wanted = (joint.feature_axes()["offsets"] for joint in (old, new))
    copy_features(old.offsets[kept], had, new.offsets[: len(kept)], wanted)
    for gaussian in new.gaussians.values():
        for copies, rows in _sharers(gaussian):
            sites = [new_sites[row] for row in rows if row < len(kept)]
            for site in sites:
                source = old.gaussian_of(old_row[site])
                copy = source.sharing.copy_of[old_row[site]]
                had, wanted = source.columns_for(site), gaussian.columns_for(site)
                if site == sites[0]:
                    gaussian.mass[copies] = source.mass[copy]
                else:
                    wanted = [name if name not in gaussian.common else "" for name in wanted]
                copy_features(source.mean[copy], had, gaussian.mean[copies], wanted)
                copy_features(source.scatter[copy], had, gaussian.scatter[copies], wanted, axes=2)
                if set(sites) <= set(source.sites):  # it has brought them all
                    break
            new.offsets[rows, new.width :] = new.offsets[rows[0], new.width :]
        gaussian.refresh()


def _sharers(gaussian: Gaussian) -> list[tuple[slice, np.ndarray]]:
    """For each owner: its copies of the Gaussian, and the rows of its sites."""
    copy_of = gaussian.sharing.copy_of
    if isinstance(gaussian.sharing, Network):
        return [(slice(None), np.arange(len(copy_of)))]
    copies = range(gaussian.sharing.copies)
    return [(slice(copy, copy + 1), np.flatnonzero(copy_of == copy)) for copy in copies]


def start_like(joint: Joint, row: int, alike: list[int]) -> None:
    """A newcomer's columns relate to each other as those of `alike` do, and not yet to theirs."""
    scatter, means = _moments(joint, row).scatter, _means(joint, row)
    own, others = _columns(joint, [row])[0], _columns(joint, alike)
    blocks = [scatter[..., one[:, None], one] for one in others]
    scatter[..., own[:, None], own] = np.mean(blocks, axis=0)
    _set_means(joint, row, means[..., others].mean(axis=-2))
    _moments(joint, row).refresh()


def graft(joint: Joint, rows: list[int], past: JointGaussian) -> None:
    """Give one owner's newcomers the regression on the other columns that they had in the `past`.

    What is known of the others stays as it is, and each covariance stays positive.
    """
    scatter = _moments(joint, rows[0]).scatter
    new = _columns(joint, rows).ravel()
    old = np.setdiff1d(np.arange(scatter.shape[-1]), new)
    covariance = past.gaussian_of(rows[0]).covariance()[0]
    slopes = np.linalg.solve(covariance[old[:, None], old], covariance[old[:, None], new]).T
    unexplained = covariance[new[:, None], new] - slopes @ covariance[old[:, None], new]

    across = slopes @ scatter[..., old[:, None], old]
    scatter[..., new[:, None], old], scatter[..., old[:, None], new] = across, across.mT
    scatter[..., new[:, None], new] = unexplained + across @ slopes.T
    past_means = _means(past, rows[0])
    apart = filled(_means(joint, rows[0])[..., old] - past_means[old])
    means = past_means[new] + apart @ slopes.T
    for row, own in zip(rows, np.split(means, len(rows), axis=-1), strict=True):
        _set_means(joint, row, own)
    _moments(joint, rows[0]).refresh()


def _moments(joint: Joint, row: int) -> JointMixture | Gaussian:
    """What holds the covariances of the site at `row`, whose owner has several sites."""
    return joint.gaussian_of(row) if isinstance(joint, JointGaussian) else joint


def _members(joint: Joint, row: int) -> np.ndarray:
    """The rows of the sites that have columns there."""
    return np.flatnonzero(_moments(joint, row).sharing.copy_of >= 0)


def _columns(joint: Joint, rows: list[int]) -> np.ndarray:
    """(site, column), for sites of one owner."""
    width = joint.width if isinstance(joint, JointGaussian) else joint.own_means.shape[-1]
    places = np.searchsorted(_members(joint, rows[0]), rows)
    return places[:, None] * width + np.arange(width)


def _means(joint: Joint, row: int) -> np.ndarray:
    """Of all columns beside the site's: (column,), or for a mixture (component, column)."""
    if isinstance(joint, JointMixture):
        return np.hstack(list(joint.own_means))
    offsets = joint.offsets[_members(joint, row)]
    by_column = np.append(offsets[:, : joint.width], offsets[0, joint.width :])
    return by_column + joint.gaussian_of(row).mean[0]


def _set_means(joint: Joint, row: int, means: np.ndarray) -> None:
    if isinstance(joint, JointMixture):
        joint.own_means[row] = means
    else:
        learnt = joint.gaussian_of(row).mean[0, _columns(joint, [row])[0]]
        joint.offsets[row, : joint.width] = means - learnt
