"""Older saved states, brought to the present format.

Arrays have a leading axis over the MPs in the file, and then one over their series. The names and
numbers here are those of the old formats, and so must not follow the models as those change.
"""

import math
from typing import Any

import numpy as np
import pandas as pd

from mosaik_digmm._plumbing.stateful import Snapshot
from mosaik_digmm.common.kinds import LOAD, WIND
from mosaik_digmm.scheme.context import arcsine
from mosaik_digmm.scheme.replay import Replay
from mosaik_digmm.scheme.settings import SchemeSettings
from mosaik_digmm.scheme.stages.mixture import joint_columns

Header = dict[str, Any]
Arrays = dict[str, np.ndarray]

# Version 1 packed each record into one row. What it lacked starts from its nearest kin.
_COLUMNS_1: dict[str, dict[str, Any]] = {
    "timeline.context": {"trend": 7, "errors": [8, 9, 10], "stale_hours": 13},
    "local.running": {
        "count": 0, "miss": 1, "miss_2h": 2, "miss_6h": 3, "miss_36h": 1, "miss_300h": 1,
        "forecast_miss": 5, "persistence_miss": 1, "last_miss": 6,
    },
    "local.waiting": {
        "guess": 0, "centre": 1, "centre_features": slice(6, 43), "spread_features": slice(43, 65),
    },
}  # fmt: skip


def _names(text: str) -> list[str]:
    """'a b*2' stands for a, b_0 and b_1."""
    pairs = (word.partition("*")[::2] for word in text.split())
    return [
        f"{name}_{n}" if count else name for name, count in pairs for n in range(int(count or 1))
    ]


# Versions 1 and 2 knew features by their place.
_SHARED_2 = _names("forecast before_1h after_1h before_2h_3h after_2h_3h error error_before")
_LOCATION_2 = _names("""
    before_3h before_2h before_1h mean after_1h after_2h after_3h trend error error_before
    error_two_before last_residual roughness roughness_by_level shift_by_level daily_cycle*4
    mean_curve*6 forecast_curve*6 power_curve*6 step_before step_after error_1.5h error_6h error_48h
    daily_error daily_power""")
_SCALE_2 = _names("""
    constant residual_1.5h residual_6h power_change roughness shift daily_cycle*4 location_curve*6
    forecast_curve*6 recency error_change error_size residual_36h residual_300h midrange""")
_CORRECTION_2 = _names("""
    location forecast ramp roughness error_size scale expected_residual residual_1.5h residual_6h
    residual_36h residual_300h power_change shift mean before_1h before_2h before_3h after_1h
    after_2h after_3h trend error error_before error_change error_6h error_48h power
    power_from_location at_zero at_rating day_sine day_cosine fleet_forecast fleet_ramp fleet_error
    is_solar is_load constant""")
_RUNNING_2 = {
    "count": "outcome_count", "miss": "residual_4000h", "miss_2h": "residual_1.5h",
    "miss_6h": "residual_6h", "miss_36h": "residual_36h", "miss_300h": "residual_300h",
    "forecast_miss": "error_size_4000h",
    "persistence_miss": "persistence_residual_4000h", "unseen": "usual_window_loss",
}  # fmt: skip
_UNCHANGED_2 = ("rating_mw", "sums.revealed_mw", "sums.summed_mw", "model.history", "paths.")


def from_version_1(header: Header, arrays: Arrays) -> tuple[Header, Arrays]:
    """To version 2, less what version 1 lacked."""
    clock = header["clock"] or {"start": None, "measured_hours": header["hour"]}
    header = header | {
        "step": header["hour"],
        "start": clock["start"],
        "measured_steps": dict.fromkeys(header["holds"], clock["measured_hours"]),
    }
    migrated: Arrays = {"timeline.span_mw": arrays["past_rating_mw"]}
    for old_name, array in arrays.items():
        name = old_name.replace("model.local.", "model.chain.local.")
        if columns := next((c for end, c in _COLUMNS_1.items() if name.endswith(end)), None):
            migrated |= {f"{name}.{field}": array[..., at] for field, at in columns.items()}
        elif name.endswith("local.z_counts"):  # the last row was the sum of the others
            counts = _on_ten_nodes(array[:, :, :-1])
            migrated[name.replace("local.z_counts", "shape.own_counts")] = counts
        elif name.startswith("sums.") and name.endswith("rating_mw"):
            migrated[name.replace("rating_mw", "timeline.span_mw")] = array[..., None]
        elif name.startswith("model.joint.") and header["settings"]["model"] != "paper":
            migrated[name] = array[:, :, 0] if array.ndim > 2 else array  # its only component
        elif name == "sums.revealed_mw":  # it began with a sum of power
            migrated[name] = array[..., 1:]
        else:
            migrated[name.replace("hours_measured", "steps_measured")] = array
    return header, migrated


def _on_ten_nodes(counts: np.ndarray) -> np.ndarray:
    old, new = np.linspace(0, 1, counts.shape[2]), np.linspace(0, 1, 10)
    shares = np.array([np.interp(new, old, hat) for hat in np.eye(len(old))])
    return np.einsum("on,msob->msnb", shares / shares.sum(axis=1, keepdims=True), counts)


def from_version_2(header: Header, arrays: Arrays) -> Snapshot:
    return _Version2(header, arrays).migrated()


class _Version2:
    """It kept rings by step, records of running means, and regressions as inverse Gram matrices."""

    def __init__(self, header: Header, arrays: Arrays) -> None:
        self.header, self.old, self.new = header, arrays, Snapshot()
        start = pd.Timestamp(header["start"]) if header["start"] else None
        self.clock = SchemeSettings(**header["settings"]).clock(start)
        self.model, self.step = header["settings"]["model"], header["step"]

    def migrated(self) -> Snapshot:
        old, new, is_baseline = self.old, self.new.arrays, self.model in ("marginal", "bins")
        new |= {name: array for name, array in old.items() if name.startswith(_UNCHANGED_2)}
        new["kind"] = old.get("timeline.kind", np.full(old["rating_mw"].shape, WIND))
        measured = dict.fromkeys(self.header["holds"], self.step) | self.header["measured_steps"]
        new["measured_until"] = np.array([[measured[site]] for site in self.header["holds"]])
        if not self.step:
            return self.new
        self.due = self.clock.due(self.step - 1)
        self.waiting = range(self.due + 1, self.step)
        self.kept = Replay(0, self.clock, 168 if is_baseline else 24).kept_steps

        self.timeline("timeline.", "replay.")
        for total in ("sums.fleet.", "sums.regions."):
            if total + "timeline.forecast_pu" in old:
                self.timeline(total + "timeline.", total)
        self.at_due("sums.fleet.steps_measured", "sums.fleet.steps_measured")
        self.waiting_power()
        for model, timeline, replay in (
            ("model.", "timeline.", "replay."),
            ("pool_model.", "sums.fleet.timeline.", "sums.fleet."),
        ):
            if model + "chain.local.centres" in old:
                self.regressions(model, replay)
                self.correction(model, replay)
                self.shape(model, replay)
            else:
                forecasts = self.ring(old[timeline + "forecast_pu"], self.waiting)
                self.name(replay + "features", forecasts[..., None], ["forecast"])
                new |= {n: old[n] for n in (model + "counts", model + "table") if n in old}
        if self.model == "paper":
            new |= {name: array for name, array in old.items() if name.startswith("model.joint.")}
            new["model.steps_learnt"] = np.full((1, 1), max(self.due + 1, 0))
        elif self.model in ("refined", "private"):
            self.joint()
        return self.new

    def name(self, name: str, array: np.ndarray, features: list[str]) -> None:
        self.new.arrays[name], self.new.features[name] = array, features[: array.shape[-1]]

    def ring(self, ring: np.ndarray, steps: range) -> np.ndarray:
        """A column of the replay, with the ring's entries for these steps."""
        column = np.full((*ring.shape[:2], self.kept, *ring.shape[3:]), np.nan)
        numbers = np.arange(max(steps.start, 0), steps.stop)
        column[:, :, numbers - self.step] = ring[:, :, numbers % ring.shape[2]]
        return column

    def ending(self, values: np.ndarray, step: int) -> np.ndarray:
        """A column with `values` (MP, series, k) at `step` and at those before it in turn."""
        column = np.full((*values.shape[:2], self.kept), np.nan)
        column[..., step - self.step - np.arange(values.shape[2])] = values
        return column

    def at_due(self, name: str, old_name: str, factor: float = 1) -> None:
        if old_name in self.old:
            self.new.arrays[name] = self.ending(self.old[old_name][..., None] * factor, self.due)

    def timeline(self, was: str, now: str) -> None:
        old, new, per_hour = self.old, self.new.arrays, self.clock.per_hour
        held = range(self.step - old[was + "forecast_pu"].shape[2], self.step)
        for name, stop in (
            ("forecast_pu", self.step),
            ("span_mw", self.step),
            ("power_pu", self.due + 1),
        ):
            new[now + name] = self.ring(old[was + name], range(held.start, stop))
        new[now + "trend"] = self.ending(old[was + "context.trend"][..., None], self.step - 1)
        new[now + "error"] = self.ending(old[was + "context.errors"], self.due)
        self.at_due(now + "stale_steps", was + "context.stale_hours", per_hour)
        still_hours = np.zeros(old[was + "context.trend"].shape)
        if was + "daily.error" in old:
            still_hours = old[was + "context.still_hours"] + 36 * (1 - old[was + "context.has_run"])
            new[now + "error_6h"] = self.ending(
                old[was + "context.mean_errors"][..., 1:2], self.due
            )
            day = range(self.due + 1 - 24 * per_hour, self.due + 1)
            new[now + "error_6d"] = self.ring(old[was + "daily.error"], day)
            new[now + "dark_days"] = self.ring(3 - old[was + "daily.lit_days"], day)
        new[now + "still_steps"] = self.ending(
            (still_hours * per_hour).round()[..., None], self.due
        )

    def waiting_power(self) -> None:
        new, power_pu = self.new.arrays, self.ring(self.old["timeline.power_pu"], self.waiting)
        share = np.where((new["kind"] == LOAD)[..., None], 1 - power_pu, power_pu)
        new["replay.power_mw"] = share * new["replay.span_mw"]
        new["replay.curtailed"] = np.full(share.shape, np.nan)

    def regressions(self, model: str, replay: str) -> None:
        old, new, local, clock = self.old, self.new.arrays, model + "chain.local.", self.clock
        for was, now in _RUNNING_2.items():
            self.at_due(replay + now, f"{local}running.{was}")
        new[replay + "mean"] = self.ring(old[local + "waiting.guess"], self.waiting)
        outcome = arcsine(new[replay + "power_pu"][..., self.due - self.step])
        new[replay + "mean"][..., self.due - self.step] = outcome - old[local + "running.last_miss"]
        new[replay + "location"] = self.ring(old[local + "waiting.centre"], self.waiting)
        new[replay + "persistence"] = new[replay + "mean"]
        for was, now, names, penalty in (
            ("centre", "location", _LOCATION_2, 0.35),
            ("spread", "scale", _SCALE_2, 20 * (1 + 3 * clock.lead_days)),
        ):
            X = self.ring(old[f"{local}waiting.{was}_features"], self.waiting)
            self.name(f"{replay}{now}_features", X, names)
            state, ridge = old[f"{local}{was}s"], f"{model}{now}.ridge."
            penalised = np.linalg.inv(state[:, :, :-1])
            identity = np.eye(state.shape[-1])
            self.name(ridge + "gram", penalised - penalty * clock.steps_per_error * identity, names)
            self.name(ridge + "moments", state[:, :, -1:] @ penalised, names)
            new[ridge + "steps_learnt"] = old[local + "running.count"]

    def correction(self, model: str, replay: str) -> None:
        old, new = self.old, self.new.arrays
        was, now = model + "chain.correction.", model + "correction."
        if was + "moments" not in old:
            return
        for field, name in (("spread", "scale"), ("weight", "weight")):
            new[replay + name] = self.ring(old[f"{was}samples.{field}"], self.waiting)
        X = self.ring(old[was + "samples.inputs"], self.waiting)
        self.name(replay + "correction_features", X, _CORRECTION_2)

        copies, size = old[was + "moments"].shape[:2], old[was + "coefficients"].shape[-1]
        inputs, units = len(_CORRECTION_2), size - len(_CORRECTION_2)
        rng = np.random.RandomState(0)
        chosen = rng.random_sample((inputs, units)) < 8 / inputs
        weights = rng.standard_normal((inputs, units)) * chosen / 3
        weights[[0, -1]] = rng.standard_normal((2, units)) * [[0.6], [0.5]]
        weights = np.tile(weights.T * math.sqrt(30 / units), (*copies, 1, 1))
        self.name(now + "weights", weights, _CORRECTION_2)

        products = np.zeros((*copies, size + 2, size + 2))
        products[..., *np.tril_indices(size + 2)] = old[was + "moments"]
        names = [*(f"unit_{unit}" for unit in range(units)), *_CORRECTION_2]
        self.name(now + "ridge.gram", _symmetric(products[..., :size, :size]), names)
        self.name(now + "ridge.moments", products[..., size:, :size], names)
        new[now + "ridge.steps_learnt"] = old[was + "hours_learnt"] * self.clock.per_hour

    def shape(self, model: str, replay: str) -> None:
        old, new, was = self.old, self.new.arrays, model + "chain.shape."
        new[model + "shape.own_counts"] = old[was + "own_counts"]
        if was + "counts" not in old:
            return
        counts, excess = old[was + "counts"], old[was + "excess"]
        if model == "pool_model.":  # a total of solar sites was kept as that kind
            counts, excess = (
                np.stack([a.sum(2), 0 * a[:, :, 0], 0 * a[:, :, 0]], 2) for a in (counts, excess)
            )
        new[model + "shape.counts"] = counts
        new[model + "tails.excess"] = excess.reshape(*excess.shape[:3], 6, -1)
        new[model + "tails.hours_learnt"] = np.full(
            excess.shape[:2], self.step / self.clock.per_hour
        )
        centre, spread, median, widths = (
            old[f"{was}waiting.{field}"] for field in ("centre", "spread", "median", "widths")
        )
        new[replay + "shape_features"] = self.ring(np.stack([centre, spread], 3), self.waiting)
        X = np.concatenate([median[..., None], -widths[..., 0, :], widths[..., 1, :]], axis=3)
        new[replay + "tail_features"] = self.ring(X, self.waiting)

    def joint(self) -> None:
        old, new, joint = self.old, self.new.arrays, "model.joint."
        waiting = self.ring(old["model.waiting"], self.waiting)
        regions = (waiting.shape[-1] - 1) // len(_SHARED_2) - 1
        features = _SHARED_2 + [f"region{n}_{name}" for n in range(regions) for name in _SHARED_2]
        new["replay.persistence"] = waiting[..., 0]
        self.name("replay.joint_features", waiting[..., 1:], features)
        if not (scatter := old[joint + "scatter"]).any():  # version 1 began with the first sample
            return
        sites = self.header["sites"] if self.model == "refined" else ["own"]
        columns = joint_columns(sites, ["outcome", *features])
        self.name(joint + "offsets", old[joint + "own_means"], ["outcome", *features])
        self.name(joint + "mean", old.get(joint + "drift", 0 * scatter[..., 0]), columns)
        self.name(joint + "scatter", _symmetric(scatter), columns)
        new[joint + "mass"] = np.maximum(old[joint + "mass"], 1)


def from_version_3(header: Header, arrays: Arrays) -> tuple[Header, Arrays]:
    """To version 4, which knows owners, and has a Gaussian for each as a part of its own."""
    moved = {}
    if header["settings"]["model"] in ("refined", "private"):
        for name in ("mass", "mean", "scatter"):
            moved[f"model.joint.{name}"] = f"model.joint.gaussian.{name}"
    features = {moved.get(name, name): names for name, names in header["features"].items()}
    arrays = {moved.get(name, name): array for name, array in arrays.items()}
    if columns := features.get("replay.input_features"):
        ridge = "own_forecast.curve.ridge."
        units = _curve_units_3(columns, len(features[ridge + "gram"]))
        # The features of all numbers together are new. Left free, they would fit the first days.
        added = _names("weather*200 profile*100")
        gram = np.pad(arrays[ridge + "gram"], [(0, 0)] * 2 + [(0, len(added))] * 2)
        diagonal = np.arange(len(units), gram.shape[-1])
        gram[..., diagonal, diagonal] = 5 * 60 / header["settings"]["step_minutes"]
        arrays[ridge + "gram"] = gram
        features |= {ridge + "gram": units + added, ridge + "moments": units}
    is_load = arrays["kind"] == LOAD
    if (span_mw := arrays.get("replay.span_mw")) is not None:
        arrays["replay.rating_mw"] = span_mw / np.where(is_load, 2, 1)[..., None]
    # Its loads ranged down to 0, and what was learnt in p.u. holds only for that range. One MP's
    # file does not tell whether the others are loads.
    if header["step"] and (is_load.any() or header["holds"] != header["sites"]):
        arrays["reverse_per_rating"] = np.zeros((1, 1))
    return header | {"owners": None, "rows": {}, "features": features}, arrays


def _curve_units_3(columns: list[str], count: int) -> list[str]:
    """Names for the `count` features of the power curve, which version 3 knew by their place."""
    now = [name.removesuffix("+0h") for name in columns if name.endswith("+0h")]
    numbers = {name: 33 for name in now if name.startswith("number:")}
    forecasts = 2 * sum(name.startswith("forecast:") for name in now)
    wind = count - 2 - sum(numbers.values()) - forecasts
    sizes = {"start": 2, "wind": wind, **numbers, "forecasts": forecasts}
    return [f"{block}_{n}" for block, size in sizes.items() for n in range(size)]


def _symmetric(lower: np.ndarray) -> np.ndarray:
    return np.tril(lower) + np.tril(lower, -1).mT
