"""The files of series that a scenario names beside its power and forecasts."""

import re
from contextlib import suppress
from pathlib import Path
from typing import Any

import pandas as pd

from mosaik_digmm.common.clock import STEP_MINUTES
from mosaik_digmm.common.steps import ISSUE_TIME
from mosaik_digmm.errors import InputError
from mosaik_digmm.providers.table import PRICE_COLUMNS
from mosaik_digmm.reader.names import are_other_currencies
from mosaik_digmm.reader.options import IGNORE, Options, TableOptions
from mosaik_digmm.reader.sites.reading import Reading, read_alone
from mosaik_digmm.reserve.prices import PRICE_NAMES, Price
from mosaik_digmm.scenario import keys

SYSTEM_IMBALANCE = "system.imbalance"


def locate(folder: Path, name: str) -> Path:
    """A path as a scenario file gives it, with Windows' separators too."""
    path = folder / Path(name).expanduser()
    return path if path.exists() else folder / Path(name.replace("\\", "/")).expanduser()


def locate_all(folder: Path, names: keys.Files) -> Any:
    return locate(folder, names) if isinstance(names, str) else [locate(folder, n) for n in names]


class SeriesFiles:
    """Reads them from `folder` at the run's step. `notes` says what was read.

    `issue_times` has them by key and time, for the series that a decision reads `ahead`.
    """

    def __init__(self, folder: Path, timezone: str | None, step_minutes: int) -> None:
        self.folder, self._timezone, self._step_minutes = folder, timezone, step_minutes
        self.notes: list[str] = []
        self.issue_times: dict[str, pd.Series] = {}
        self._currencies: dict[str, str] = {}  # where each was found

    def _read(
        self, key: str, source: keys.TableFile, columns: list[str], ahead: bool = True
    ) -> Reading:
        given = source.model_dump(include=set(TableOptions.model_fields))
        given["timezone"] = source.timezone or self._timezone
        given["issues"] = source.issues if ahead else IGNORE
        options = Options.of(given, self._step_minutes).changed(converts=key == SYSTEM_IMBALANCE)
        paths, is_forecast = locate_all(self.folder, source.file), key.split()[-1] in PRICE_NAMES
        reading = read_alone(paths, options, None, columns, is_power=False, is_forecast=is_forecast)
        if reading.issues is not None:
            rows = reading.issues.dropna(how="all")
            if (rows.groupby(level="time").nunique() > 1).any(axis=None):
                raise InputError(
                    f"{source.file} has several issues for the same time, and {key} takes one "
                    "value for each. Keep one issue."
                )
            issued = rows.index.to_frame(index=False).groupby("time")[ISSUE_TIME]
            self.issue_times[key] = issued.min()
        return reading

    def table(self, key: str, value: str | keys.TableFile) -> pd.DataFrame:
        source = keys.TableFile(file=value) if isinstance(value, str) else value
        reading = self._read(key, source, [])
        if key in PRICE_COLUMNS:
            self._check_unit(key, source, reading)
        frame = reading.frame
        self.notes.append(f"{key} of {frame.shape[1]} elements from {source.file}")
        self.notes.extend(reading.notes)
        return frame

    def varying(self, key: str, value: keys.Varying, ahead: bool = False) -> Price:
        """A number, or a file's one series."""
        if isinstance(value, float):
            return value
        source = keys.SeriesFile(file=value) if isinstance(value, str) else value
        reading = self._read(key, source, [source.column] if source.column else [], ahead)
        frame = reading.frame
        if frame.shape[1] != 1:
            raise InputError(
                f"{source.file} has several series ({', '.join(frame.columns)}). Choose one, as in "
                f'{{ file = "{source.file}", column = "{frame.columns[0]}" }}.'
            )
        header = frame.columns[0]
        self._check_unit(key, source, reading)
        found = frame[header]
        mean = f"{found.mean():.4g}{' MW' if key == SYSTEM_IMBALANCE else ''}"
        self.notes.append(f"{key} from the column '{header}', with a mean of {mean}")
        self.notes.extend(reading.notes)
        return found

    def _check_unit(self, key: str, source: keys.TableFile, reading: Reading) -> None:
        if key == "load_profile":
            unit, remedy = r"%|\b[kmg]wh?\b", "Give factors on the network's loads, such as 0.6."
        elif key == SYSTEM_IMBALANCE:
            unit, remedy = r"%|\bp\.?u\b|/\s*[kmg]w", "Give it in MW, or in MWh per step."
        else:
            unit, remedy = r"\b(kwh?|ct|cents?)\b", "Give whole currency units per MW or MWh."
        header = ", ".join(reading.frame.columns)
        stated = f"{header} {' '.join(reading.units)} {reading.measure.in_rows}"
        if re.search(unit, stated.replace("_", " "), re.IGNORECASE):
            raise InputError(f"{source.file}: the column '{header}' is in another unit. {remedy}")
        if key != "load_profile" and reading.measure.currency:
            self._note_currency(reading.measure.currency, f"{key} ('{header}' in {source.file})")

    def _note_currency(self, currency: str, place: str) -> None:
        for other, other_place in self._currencies.items():
            if are_other_currencies(currency, other):
                raise InputError(
                    f"{place} is in {currency}, and {other_place} is in {other}. Costs are added "
                    "up, so convert all prices to one currency."
                )
        self._currencies[currency] = place

    def finest(self, key: str, value: str | keys.SeriesFile) -> pd.Series | None:
        """A file's one series at the shortest step that it fits, if that is not the run's."""
        for minutes in STEP_MINUTES[: STEP_MINUTES.index(self._step_minutes)]:
            with suppress(InputError):
                return SeriesFiles(self.folder, self._timezone, minutes).varying(key, value)
        return None
