"""Books drawn from the point process itself, each with step functions of its own. Plain NumPy throughout."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxreserve.arrays import Floats
from jaxreserve.synthetic.book import SyntheticBook, dates

START, VALUATION, DAYS = "2020-01-01", "2023-12-31", 1461


@dataclass(frozen=True)
class Steps:
    edges: Floats
    levels: Floats

    @classmethod
    def draw(cls, rng: np.random.Generator, edges: Floats, around: float | Floats, step: float = 0.3) -> "Steps":
        walk = np.cumsum(rng.normal(0, step, len(edges)) * (rng.random(len(edges)) < 0.3))
        return cls(np.asarray(edges, float), around * np.exp(walk - walk.mean() + rng.normal(0, 0.2)))

    def at(self, points: Floats) -> Floats:
        return self.levels[np.searchsorted(self.edges, points, "right") - 1]

    def event(self, exponential: Floats) -> Floats:
        """Where the integral reaches these values."""
        integral = np.append(0, np.cumsum(self.levels[:-1] * np.diff(self.edges)))
        cell = np.searchsorted(integral, exponential, "right") - 1
        return self.edges[cell] + (exponential - integral[cell]) / self.levels[cell]


def model_book(rng: np.random.Generator, claims: int, history: bool) -> SyntheticBook:
    """With ``history``, hazards and sizes have factors on the mean payment and the count so far."""
    days, waits = np.arange(DAYS), np.array([0, 2, 5, 10, 20, 40, 70, 120, 200])
    occurred = np.repeat(days, rng.poisson(Steps.draw(rng, days[::122], claims / DAYS, 0.15).at(days)))
    count = len(occurred)
    reported = occurred + np.floor(Steps.draw(rng, waits, 1 / 45).event(rng.exponential(size=count)))

    hazards = [[Steps.draw(rng, waits, 1 / mean) for mean in means] for means in ((900, 250, 130), (600, 220, 200))]
    if history:
        sizes = [
            [Steps.draw(rng, np.arange(4.0, 9.5, 0.5), np.geomspace(0.03, 7, 11), 0.15) for _ in range(3)]
            for _ in range(2)
        ]
    else:
        amounts = np.array([0, 200, 500, 1000, 2000, 4000])
        sizes = [[Steps.draw(rng, amounts, 1 / 1500) for _ in range(3)] for _ in range(2)]
    means, counts, step = np.array([0, 500, 1200, 2500]), np.arange(4), 0.35 * history
    on_mean = [Steps(means, np.exp(np.cumsum(rng.normal(0, step, 4) * [0, 1, 1, 1]))) for _ in range(3)]
    on_count = [Steps(counts, np.exp(np.cumsum(rng.normal(0, step, 4) * [0, 0, 1, 1]))) for _ in range(3)]
    size_on_mean = Steps(means, np.array([1.6, 1.2, 0.9, 0.65]) ** history)

    start, closed, paid, made = reported.copy(), np.zeros(count), np.zeros(count), np.zeros(count)
    live, stratum, payments = np.arange(count), 0, []
    while len(live):
        mean = paid[live] / np.maximum(made[live], 1)
        scales = [on_mean[risk].at(mean) * on_count[risk].at(made[live]) for risk in range(3)]
        times = np.array(
            [h.event(rng.exponential(size=len(live)) / s) for h, s in zip(hazards[stratum], scales, strict=True)]
        )
        risk, day = times.argmin(axis=0), start[live] + np.floor(times.min(axis=0))
        exponential = rng.exponential(size=len(live)) / (size_on_mean.at(mean) if stratum else 1.0)
        size = np.choose(risk, [function.event(exponential) for function in sizes[stratum]])
        amount = (np.exp(size) if history else size) * (risk > 0)
        payments.append(pd.DataFrame({"claim": live, "payment_date": dates(START, day), "amount": amount})[risk > 0])
        closed[live], start[live], paid[live], made[live] = day, day + 1, paid[live] + amount, made[live] + 1
        live, stratum = live[risk == 2], 1
    table = {
        "occurrence_date": dates(START, occurred),
        "report_date": dates(START, reported),
        "close_date": dates(START, closed),
    }
    return SyntheticBook(pd.DataFrame(table), pd.concat(payments, ignore_index=True), VALUATION)
