"""Running fish that share a species, its inputs and a mode, in blocks of a few fixed shapes."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxdemog.bioenergetics import fish as kernel
from jaxdemog.bioenergetics.fish import FITTED, NEVER, Days, Fish
from jaxdemog.bioenergetics.life import lethal_limit
from jaxdemog.bioenergetics.species import Species
from jaxdemog.core.errors import warn
from jaxdemog.core.precision import in_float64

OK, STARVED, LETHAL, DIVERGED = "ok", "starved", "lethal temperature", "diverged"
UNREACHABLE = {"final_weight": "unreachable weight", "consumption": "unreachable consumption"}
JOULES = ("consumed", "respiration", "egestion", "excretion", "digestion", "spawning")

_DAYS_STEP = 92  # runs are padded to a multiple of this, so that few lengths are compiled
_BLOCK_CELLS = 2**19  # fish times days, which keeps a block's arrays within a few megabytes


@dataclasses.dataclass(frozen=True)
class FishBatch:
    """Checked fish and their days. `rows` are their positions in the result."""

    species: Species
    mode: str
    rows: np.ndarray
    fish: Fish
    number: np.ndarray  # at the start
    days: Days
    diet: dict[str, np.ndarray]
    dying: np.ndarray | None  # (days, causes), as in FB4's mortality file
    origin: float | None  # the date of day 1

    @functools.cached_property
    def outcome(self) -> pd.DataFrame:
        """A row for each fish."""
        return pd.concat([self._outcome(part, block) for part, block in self._blocks()])

    def daily(self) -> pd.DataFrame:
        """A row for each day of each fish."""
        return pd.concat([self._daily(part, block) for part, block in self._blocks()])

    def only(self, rows: np.ndarray) -> FishBatch:
        """The batch cut down to these rows of the result."""
        kept = np.isin(self.rows, rows)
        fish = Fish(*(column[kept] for column in self.fish))
        return dataclasses.replace(self, rows=self.rows[kept], fish=fish, number=self.number[kept])

    def reaches(self, temperature: float) -> np.ndarray:
        """Whether each fish ever meets water this warm."""
        fish = (self._at_or_above(temperature, part) for part, _ in self._blocks())
        return np.concatenate([days.any(axis=0) for days in fish])

    @functools.cached_property
    def _padded_days(self) -> Days:
        extra = -len(self.days.day) % _DAYS_STEP
        days = Days(*(np.pad(series, (0, extra), "edge") for series in self.days))
        return days._replace(day=np.pad(self.days.day, (0, extra), constant_values=np.inf))

    def _blocks(self) -> Iterator[tuple[np.ndarray, Fish]]:
        """Which fish are in each block, and the block, filled out with copies of them."""
        count = len(self.rows)
        most = max(1, _BLOCK_CELLS // len(self._padded_days.day))
        size = min(8 ** int(np.ceil(np.log2(count) / 3)), 2 ** int(np.log2(most)))
        shared = np.ptp(self.fish.warming) == 0
        for start in range(0, count, size):
            part = np.arange(start, min(start + size, count))
            block = Fish(*(column[np.resize(part, size)] for column in self.fish))
            yield part, block._replace(warming=block.warming[:1]) if shared else block

    @in_float64
    def _call(self, kernel_function: Any, block: Fish) -> tuple[Any, np.ndarray, np.ndarray]:
        """The kernel's result at the given or fitted feeding level, that level, and its success."""
        forms, q, mode = self.species._forms, self.species.parameters, self.mode
        met = np.ones(len(block.value), bool)
        if mode in FITTED:
            p, met = jax.device_get(kernel.fit_p(forms, mode, q, self._padded_days, block))
            block, mode = block._replace(value=p), "p"
        found = kernel_function(forms, mode, q, self._padded_days, block)
        return jax.device_get(found), np.asarray(block.value), met

    def _outcome(self, part: np.ndarray, block: Fish) -> pd.DataFrame:
        found = self._call(kernel.run_totals, block)
        (run, eaten), level, met = jax.tree.map(lambda x: x[..., : len(part)], found)
        eaten, fish = eaten[: len(self.days.day)], Fish(*(column[part] for column in self.fish))
        by_ration = self.mode.startswith("ration")
        columns = {
            "p": run.totals.p / np.maximum(run.days, 1) if by_ration else level,
            "initial_weight": fish.initial_weight,
            "final_weight": run.weight,
            "consumption": run.totals.consumption,
            "first_day": fish.first_day,
            "last_day": fish.last_day,
            "highest_p": run.highest_p,
        }
        columns |= {f"{name}_j": getattr(run.totals, name) for name in JOULES}
        columns |= {f"consumption.{prey}": share @ eaten for prey, share in self.diet.items()}
        if self._is_population:
            numbers = self._numbers(part)
            columns["final_number"] = numbers[-1]
            columns["population_consumption"] = np.sum(numbers[:-1] * eaten, axis=0)
        status, message = self._verdicts(part, run, met)
        return pd.DataFrame({"status": status, **columns, "message": message}, self.rows[part])

    @property
    def _is_population(self) -> bool:
        return self.dying is not None or bool(np.any(self.number != 1))

    def _verdicts(self, part: np.ndarray, run: kernel.Run, met: np.ndarray) -> tuple[Any, Any]:
        status, message = np.full(len(met), OK, object), np.full(len(met), "", object)
        limit = lethal_limit(self.species._forms, self.species.parameters)
        too_hot = self._at_or_above(limit, part)
        doubtful = too_hot.any(axis=0) | run.diverged | ~met | (run.starved_on != NEVER)
        for i in np.flatnonzero(doubtful):
            if too_hot[:, i].any():
                status[i] = LETHAL
                message[i] = (
                    f"On day {self.days.day[np.argmax(too_hot[:, i])]:g} the water reaches the "
                    f"lethal {limit:g} C. The numbers are those of a fish that lived on regardless."
                )
            elif not met[i]:
                reached = run.weight if self.mode == "final_weight" else run.totals.consumption
                status[i], target = UNREACHABLE[self.mode], self.fish.value[part[i]]
                message[i] = (
                    f"No p gives a {self.mode.replace('_', ' ')} of {target:g} g. The "
                    f"numbers are for the nearest run, with {reached[i]:.5g} g."
                )
            elif run.diverged[i]:
                status[i] = DIVERGED
                message[i] = "The weight grows without limit. Check the species' parameters."
            else:
                status[i] = STARVED
                message[i] = f"It starves by day {run.starved_on[i]:g}, " + (
                    f"and has no energy left after {run.days[i]:g} days, where the run ends."
                    if run.exhausted[i]
                    else "when it is down to half of its best weight."
                )
        return status, message

    def _at_or_above(self, limit: float, part: np.ndarray) -> np.ndarray:
        """Which days of each fish's run are this warm, as (days, fish)."""
        fish = Fish(*(column[part] for column in self.fish))
        day, temperature = self.days.day[:, None], self.days.temperature[:, None]
        if temperature.max() + fish.warming.max() < limit:
            return np.zeros((1, len(fish.value)), bool)
        within = (day >= fish.first_day) & (day <= fish.last_day)
        return np.asarray(within & (temperature + fish.warming >= limit))

    def _numbers(self, part: np.ndarray) -> np.ndarray:
        """Numbers alive before the first day and after each, as (days + 1, fish)."""
        survival = np.ones((len(self.days.day) + 1, len(part)))
        if self.dying is not None:
            windows = np.column_stack([self.fish.first_day[part], self.fish.last_day[part]])
            for window in np.unique(windows, axis=0):
                days = np.flatnonzero((self.days.day >= window[0]) & (self.days.day <= window[1]))
                alike = np.flatnonzero((windows == window).all(axis=1))
                survival[np.ix_(days + 1, alike)] = daily_survival(self.dying[days])[:, None]
        return np.asarray(self.number[part] * np.cumprod(survival, axis=0))

    def _daily(self, part: np.ndarray, block: Fish) -> pd.DataFrame:
        (weight, flows, lived), _, _ = self._call(kernel.run_daily, block)
        fish, day = np.nonzero(lived[:, : len(part)].T)
        columns: dict[str, Any] = {"day": self.days.day[day].astype(int)}
        if self.origin is not None:
            columns["date"] = (columns["day"] + int(self.origin) - 1).astype("datetime64[D]")
        columns |= {
            "temperature": self.days.temperature[day] + self.fish.warming[part][fish],
            "weight": weight[day, fish],
            "p": flows.p[day, fish],
            "consumption": flows.consumption[day, fish],
        }
        columns |= {f"{name}_j": getattr(flows, name)[day, fish] for name in JOULES}
        for prey, share in self.diet.items():
            columns[f"consumption.{prey}"] = share[day] * columns["consumption"]
        if self._is_population:
            columns["number"] = self._numbers(part)[day + 1, fish]
        return pd.DataFrame(columns, self.rows[part][fish])


def daily_survival(dying: np.ndarray) -> np.ndarray:
    """Survival on each day, where a cause kills its share over each spell of equal values.

    As in FB4, daily rates m and f combine as ``m + f + m f``. The last term is negligible over
    long spells, and is warned of where it is not.
    """
    rates = np.empty_like(dying)
    for cause, shares in enumerate(dying.T):
        spell = np.cumsum(np.r_[0, np.diff(shares) != 0])
        rates[:, cause] = -np.log(np.maximum(1 - shares, 1e-300)) / np.bincount(spell)[spell]
    combined = np.prod(1 + rates, axis=1) - 1
    if np.exp(-rates.sum()) > 1e-100 and (excess := np.sum(combined) - rates.sum()) > 0.01:
        warn(
            f"causes of death are combined as in FB4, which here leaves {-np.expm1(-excess):.0%} "
            "fewer fish than independent causes would. One column for all deaths avoids that."
        )
    return np.asarray(np.exp(-combined))
