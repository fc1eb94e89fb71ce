"""The test of days: whatever happens to the files between daily calls, the past stands.

Two operators bid for the same synthetic fleet. The tidy one keeps whole files in one order. The
other shortens and reorders them, renames sites, tries other models and has calls fail. Both see
the same corrections, ratings, prices, members, owners and providers. Their bids must be equal, and
each bill must be what a plain sum gives from the prices of its day and the newest measurements.
In a market they have no providers, but a schedule, updates, and one site with its own prices.
"""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import pytest
from support import seeds

import mosaik_digmm as digmm

pytestmark = [
    pytest.mark.usefixtures("blank_pages"),
    pytest.mark.filterwarnings("ignore::mosaik_digmm.errors.DigmmWarning"),
]
DAY, FIRST_DAY = pd.Timedelta(days=1), pd.Timestamp("2024-01-13")
RATING_MW, FEWEST_DAYS = 5.0, 2
SCENARIO = """
[data]
folder = "."
[scheme]
gate = "11:00"
history_hours = 96
{update}
[reserve]
settlement_period = "week"
schedule = "{schedule}"
[run]
revision_days = 4
[prices]
capacity = {capacity}
"""
DAY_AHEAD, APART, APART_DAY_AHEAD, FEE = 350, "synthetic03", 450, 0.1
MARKET = f'day_ahead = {DAY_AHEAD}\nimbalance = "prices.csv"\n'
PROVIDERS = '[providers]\nfile = "providers.csv"\n'
OFFER = {"up_mw": 0.4, "down_mw": 0.2, "capacity_price": 2.0, "activation_price": 30.0}


@pytest.fixture
def blank_pages(monkeypatch):
    monkeypatch.setattr("mosaik_digmm.report.page.render_bids", lambda bids: "")


@dataclass
class Operator:
    folder: object
    kept_days: int = 999
    names: dict = field(default_factory=dict)
    shuffles: bool = False


class Days:
    """The fleet as it really is. Each public method without arguments is something that happens."""

    def __init__(self, seed, folder, is_market):
        self.random = np.random.default_rng(seed)
        wind = digmm.synthetic_wind(8, 24 * 60, seed=seed, rating_mw=RATING_MW)
        self.power, self.forecast = wind.actual_mw.round(3), wind.forecast_mw.round(3)
        self.shortfall = pd.Series(self.random.integers(200, 600, 24 * 60), self.power.index)
        self.ratings = dict.fromkeys(wind.sites[:3], RATING_MW)
        self.waiting, self.owners = wind.sites[3:], {}
        self.capacity, self.day = 10.0, FIRST_DAY
        self.tidy, self.untidy = Operator(folder / "tidy"), Operator(folder / "untidy")
        self.measured = self.power * np.nan  # as far as it was ever delivered
        self.terms, self.bills, self.corrected = {}, {}, set()
        self.providers, self.awards = {} if is_market else {"plant": OFFER}, {}
        self.is_market, self.schedule, self.updated = is_market, "forecast", self.measured.copy()

    @property
    def gate(self):
        return self.day - pd.Timedelta(hours=13)

    def any_site(self):
        return str(self.random.choice(list(self.ratings)))

    def recent_hours(self):
        first = self.gate - pd.Timedelta(hours=self.random.integers(30, 24 * FEWEST_DAYS))
        hours = pd.date_range(first, periods=6, freq="h")
        self.corrected |= set(hours.normalize())
        return hours

    def shorten(self):
        self.untidy.kept_days = int(self.random.integers(FEWEST_DAYS, 5))

    def reorder(self):
        self.untidy.shuffles = True

    def rename(self):
        site = self.any_site()
        self.untidy.names[site] = f"renamed on {self.day:%d %b}, was {site}"

    def correct_power(self):
        self.power.loc[self.recent_hours(), self.any_site()] *= 0.5

    def correct_prices(self):
        self.shortfall[self.recent_hours()] += 100

    def fall_silent(self):
        days = self.power.index.to_series().between(self.gate - DAY, self.gate + 5 * DAY)
        self.power.loc[days, "synthetic01"] = np.nan

    def change_price(self):
        self.capacity += 3

    def change_rating(self):
        self.ratings[self.any_site()] = float(self.random.choice([3, 7]))

    def change_owners(self):
        self.owners = {} if self.owners else {site: site for site in self.power}

    def add(self):
        for site in self.waiting[: self.random.integers(1, 3)]:
            self.waiting.remove(site)
            self.ratings[site] = RATING_MW
            for table in (self.power, self.forecast):
                table.loc[table.index < self.gate - FEWEST_DAYS * DAY, site] = np.nan

    def remove(self):
        if len(self.ratings) > 3:
            del self.ratings[self.any_site()]

    def add_provider(self):
        energy_mwh = self.random.choice([2.0, np.nan])
        self.providers[f"added on {self.day:%d %b}"] = OFFER | {"energy_mwh": energy_mwh}

    def rename_providers(self):
        self.providers = {f"{name}+": offer for name, offer in self.providers.items()}

    def remove_provider(self):
        self.providers = dict(list(self.providers.items())[1:])

    def reprice_providers(self):
        for name, offer in self.providers.items():
            self.providers[name] = offer | {"capacity_price": offer["capacity_price"] + 1}

    def change_schedule(self):
        self.schedule = "median" if self.schedule == "forecast" else "forecast"

    def update(self):
        """At yesterday's gate, for steps that were bid on the day before."""
        if self.day - 2 * DAY not in self.terms:
            return
        now = self.gate - DAY
        tidy, untidy = (
            digmm.update(one.folder / "daily.toml", out=one.folder / "bids", now=now)
            for one in (self.tidy, self.untidy)
        )
        true_names = {name: site for site, name in self.terms[now.normalize()][3].items()}
        tidy, untidy = (
            rows.pivot(index="time", columns="site", values="schedule_mw")
            for rows in (tidy, untidy.replace({"site": true_names}))
        )
        pd.testing.assert_frame_equal(tidy, untidy, atol=1e-5)
        self.updated.update(untidy)

    def try_another_model(self):
        self.call(self.untidy, self.day - DAY, {"model": "bins"})

    def fail(self):
        with pytest.raises(digmm.InputError):
            self.call(self.untidy, self.day - DAY, FAILING, overwrite=True)

    def deliver(self, operator):
        operator.folder.mkdir(exist_ok=True)
        sites = list(self.ratings)
        if operator.shuffles:
            sites = self.random.permutation(sites).tolist()
        since = self.gate - operator.kept_days * DAY

        def write(table, name, until):
            rows = table[(table.index >= since) & (table.index < until)]
            rows.rename(columns=operator.names).to_csv(operator.folder / name)

        write(self.power[sites], "actual.csv", self.gate)
        write(self.forecast[sites], "forecast.csv", self.day + DAY)
        write(self.shortfall.to_frame("price"), "prices.csv", self.gate)
        listed = pd.DataFrame({"capacity_mw": self.ratings, "owner": self.owners}).loc[sites]
        listed.rename(index=operator.names).to_csv(
            operator.folder / "sites.csv", index_label="site"
        )
        update = "intraday_lead_hours = 2" if self.is_market else ""
        scenario = SCENARIO.format(capacity=self.capacity, schedule=self.schedule, update=update)
        scenario += MARKET if self.is_market else 'shortfall = "prices.csv"\n'
        if self.is_market and APART in sites:
            name = operator.names.get(APART, APART)
            scenario += f'sites."{name}".day_ahead = {APART_DAY_AHEAD}\n'
        if self.providers:
            offers = pd.DataFrame.from_dict(self.providers, "index")
            offers.to_csv(operator.folder / "providers.csv", index_label="provider")
            scenario += PROVIDERS
        (operator.folder / "daily.toml").write_text(scenario)

    def call(self, operator, day, settings=None, **options):
        scenario, out = operator.folder / "daily.toml", operator.folder / "bids"
        return digmm.bid(scenario, settings, out=out, day=day, **options)

    def bid_and_check(self):
        found = []
        for operator in (self.tidy, self.untidy):
            self.deliver(operator)
            bids = self.call(operator, self.day)
            true_names = {name: site for site, name in operator.names.items()}
            reserves = bids.reserves.replace({"site": true_names}).set_index(["site", "time"])
            found.append((reserves.sort_index()[["schedule_mw", "up_mw", "down_mw"]], bids.pool))
        for tidy, untidy in zip(*found, strict=True):
            pd.testing.assert_frame_equal(tidy, untidy, atol=1e-5)
        reserves = found[1][0]
        assert reserves.notna().sum().tolist() == [24 * len(self.ratings)] * 3

        sites, past = list(self.ratings), self.power.index < self.gate
        self.measured.loc[past, sites] = self.power.loc[past, sites]
        self.check_bills()
        self.terms[self.day] = reserves, self.capacity, dict(self.ratings), dict(self.untidy.names)
        self.awards[self.day] = bids.pool.set_index("time"), bids.provision, dict(self.providers)
        self.day += DAY

    def check_bills(self):
        folder = self.untidy.folder / "bids" / "settled"
        kept = {path.read_bytes() for path in folder.glob("replaced/*")}
        ended = [day for day in self.terms if day + DAY <= self.gate]
        paths = {folder / f"{day:%F}.csv": [day] for day in ended}
        for monday in (day - day.weekday() * DAY for day in ended if day.weekday() == 6):
            paths[folder / f"pool_costs_{monday:%F}.csv"] = pd.date_range(monday, periods=7)
        for path, days in paths.items():
            earlier = self.bills.get(path)
            self.bills[path] = path.read_bytes()
            if earlier not in (None, self.bills[path]):
                assert self.corrected & set(days), f"{path.name} has changed"
                assert earlier in kept
            if len(days) == 1:
                self.check_costs(days[0], pd.read_csv(path))
                self.check_pool_cost(days[0], pd.read_csv(path))
            else:
                daily = pd.concat(pd.read_csv(folder / f"{d:%F}.csv") for d in days if d in ended)
                pool_cost = daily.cost[daily.arrangement == "pool"].sum()
                assert pd.read_csv(path).cost_in_pool.sum() == pytest.approx(pool_cost)
        self.corrected = set()

    def check_costs(self, day, bill):
        reserves, capacity, ratings, names = self.terms[day]
        costs = bill[bill.arrangement == "stand_alone"].set_index("site").cost
        assert set(costs.index) == {names.get(site, site) for site in ratings}
        for site in ratings:
            own = reserves.loc[site]
            power_mw = self.measured.loc[own.index, site]
            final_mw = self.updated.loc[own.index, site].fillna(own.schedule_mw)
            error_mw = power_mw - final_mw
            lack_mw, surplus_mw = (-error_mw - own.up_mw).clip(0), (error_mw - own.down_mw).clip(0)
            cost, price = capacity * (own.up_mw + own.down_mw).sum(), self.shortfall[own.index]
            if self.is_market:
                spread = price - (APART_DAY_AHEAD if site == APART else DAY_AHEAD)
                cost += (spread * (lack_mw - surplus_mw)).sum()
                cost += FEE * (final_mw - own.schedule_mw).abs().sum()
            else:
                cost += (price * (lack_mw + surplus_mw)).sum()
            assert costs[names.get(site, site)] == pytest.approx(cost, abs=0.02), (day, site)

    def check_pool_cost(self, day, bill):
        """Activation is free outside, so the providers are called last."""
        pool, provision, providers = self.awards[day]
        _, capacity, ratings, _ = self.terms[day]
        power_mw = self.measured.loc[pool.index, list(ratings)]
        has_battery = any(offer.get("energy_mwh", 0) > 0 for offer in providers.values())
        if self.is_market or has_battery or power_mw.isna().any(axis=None):
            return
        cost, error_mw = 0.0, power_mw.sum(axis=1) - pool.schedule_mw
        for column, called_mw in (("up_mw", -error_mw), ("down_mw", error_mw)):
            outside_mw = pool[column]
            for name, offer in providers.items():
                held_mw = provision[provision.provider == name].set_index("time")[column]
                cost += offer["capacity_price"] * held_mw.sum()
                outside_mw = outside_mw - held_mw
            provided_mw = (called_mw.clip(upper=pool[column]) - outside_mw).clip(0)
            cost += capacity * outside_mw.sum() + OFFER["activation_price"] * provided_mw.sum()
            cost += (self.shortfall[pool.index] * (called_mw - pool[column]).clip(0)).sum()
        assert bill.cost[bill.arrangement == "pool"].item() == pytest.approx(cost, abs=0.05), day


# Tomorrow has no capacity price, which shows only once the other model has learnt.
FAILING = {"model": "bins", "reliability": "cheapest", "prices.capacity": "prices.csv"}
EVENTS = [
    Days.shorten,
    Days.reorder,
    Days.rename,
    Days.correct_power,
    Days.correct_prices,
    Days.fall_silent,
    Days.change_price,
    Days.change_rating,
    Days.change_owners,
    Days.add,
    Days.remove,
    Days.change_schedule,
    Days.add_provider,
    Days.rename_providers,
    Days.remove_provider,
    Days.reprice_providers,
    Days.fail,
    Days.try_another_model,
]


def live_through(seed, day_count, rounds, folder, is_market):
    """Each event happens `rounds` times, on days that are drawn."""
    days = Days(seed, folder, is_market)
    days.bid_and_check()
    days.shorten()
    events = [one for one in EVENTS if not (is_market and "provider" in one.__name__)] * rounds
    dates = days.random.integers(day_count, size=len(events))
    for date in range(day_count):
        if is_market:
            days.update()
        # Trials and failures come first, as they are on the files of the day before.
        today = [event for event, drawn in zip(events, dates, strict=True) if drawn == date]
        for event in sorted(today, key=EVENTS.index, reverse=True):
            print(f"{days.day:%F}: {event.__name__}")
            event(days)
        days.bid_and_check()


@pytest.mark.parametrize("is_market", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_the_past_stands_for_a_week(is_market, tmp_path):
    live_through(0, 7, 1, tmp_path, is_market)


@pytest.mark.parametrize("seed", seeds(0, 2))
@pytest.mark.parametrize("is_market", [False, True])
def test_the_past_stands_for_weeks(is_market, seed, tmp_path):
    live_through(seed + 1, 18, 3, tmp_path, is_market)
