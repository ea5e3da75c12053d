"""Operating characteristics, tallied a batch at a time, each with its Monte Carlo error."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from fkjax.engine.batch import Cell, Record
from fkjax.model.spec import layout_of
from fkjax.runs.claims import claim_columns, claim_measures
from fkjax.runs.spread import END, Spread
from fkjax.study.world import World, product_name
from fkjax.trial.adjustment import Adjusted
from fkjax.trial.decision import DETECTION, Action
from fkjax.trial.design import has_forecasts, is_capped
from fkjax.trial.subspace import is_beyond

Columns = dict[str, np.ndarray]


def trial_columns(world: World, cell: Cell, record: Record) -> Columns:
    """A row for each trial. A failed trial has no figures. Effects are treated minus control."""
    looks, count = record["looks"], len(record["looks"])
    reached = np.arange(record["action"].shape[1]) < looks[:, None]

    def last(name: str) -> np.ndarray:
        return record[name][np.arange(count), looks - 1]

    # Batches that were stored before a figure existed do not have it.
    absent = np.full(record["action"].shape, np.nan)
    record = (
        dict.fromkeys(("z", "events", "short"), absent)
        | {"needed": np.full(absent.shape, cell.draws)}
        | dict.fromkeys(Adjusted._fields, absent[:, 0])
        | record
    )
    action = last("action")
    adjusted = np.sort(world.sign * np.array([record[n] for n in Adjusted._fields[1:]]), axis=0)
    limits = np.sort(world.sign * np.array([last("lower"), last("upper")]), axis=0)
    design = world.design(cell.method)
    timed = design.accrual_rate is not None
    may_lack_events = not (world.family.clock.awaits_all or is_capped(design))
    detected, exact, inclusive = _detection(world, cell, last("inclusion"))
    figures = {
        "efficacy": action == Action.EFFICACY,
        "n": last("enrolled"),
        "observed": last("observed"),
        "screened": last("screened"),
        "duration": last("time") if timed else np.full(count, np.nan),
        "enriched": np.any(reached & (record["action"] == Action.ENRICH), axis=1),
        **{
            name: last(name) for name in ("prob_efficacy", "prob_futility", "prevalence", "widened")
        },
        "effect": world.sign * last("estimate"),
        "effect_lower": limits[0],
        "effect_upper": limits[1],
        "true_effect": world.sign * record["true_benefit"] + 0.0,
        **{n: record[n] for n in ("true_prevalence", "accuracy", "sensitivity", "specificity")},
        "exact_detection": exact,
        "inclusive_detection": inclusive,
        "ess": np.where(reached, record["ess"], np.inf).min(axis=1).round(),
        "r_hat": np.where(reached, record["r_hat"], 0).max(axis=1).round(4),
        "detected": detected,
        "z": last("z"),
        "effect_adjusted": world.sign * record["adjusted"],
        "effect_adjusted_lower": adjusted[0],
        "effect_adjusted_upper": adjusted[1],
        "events": last("events"),
        "short_of_events": last("short") if may_lack_events else np.full(count, np.nan),
        "imprecise": np.any(reached & (record["ess"] < record["needed"]), axis=1),
    }
    failed = action == Action.FAILED
    return (
        {
            "scenario": np.full(count, cell.scenario, object),
            "method": np.full(count, cell.method, object),
            "trial": record["trial"],
            "result": np.array([each.label for each in Action], object)[action],
            "looks": looks,
        }
        | _blanked(figures | claim_columns(world, cell, record), failed)
        | _planning_columns(world, cell, record, failed)
    )


def _blanked(figures: Columns, failed: np.ndarray) -> Columns:
    return {n: np.where(failed, "" if x.dtype == object else np.nan, x) for n, x in figures.items()}


def _planning_columns(world: World, cell: Cell, record: Record, failed: np.ndarray) -> Columns:
    """Each is absent from a study that has no use for it, and blank for a cell that has none."""
    study, looks, rows = world.study, record["looks"], np.arange(len(failed))
    designs, blank = [world.design(name) for name in study.methods], np.full(len(rows), np.nan)
    design, found = world.design(cell.method), {}
    if any(map(is_capped, designs)):
        found["capped"] = record["short"][rows, looks - 1] if is_capped(design) else blank
    if any(map(has_forecasts, designs)):
        latest = np.minimum(looks, len(design.looks) - 1) - 1
        for name in ("conditional_power", "predictive_power"):
            found[name] = record[name][rows, latest] if name in record else blank
    drawn = dict(
        zip(study.scenarios[cell.scenario].parameters, record.get("drawn", blank).T, strict=False)
    )
    names = (name for scenario in study.scenarios.values() for name in scenario.parameters)
    return _blanked(found, failed) | {f"drawn_{name}": drawn.get(name, blank) for name in names}


def _detection(world: World, cell: Cell, inclusion: np.ndarray) -> tuple[np.ndarray, ...]:
    model = world.study.methods[cell.method]
    if model.method != "fk-bma":
        return np.full(len(inclusion), "", object), *np.full((2, len(inclusion)), np.nan)
    layout, truth = layout_of(model), world.predictive(cell.scenario)
    names = np.array([layout.variables[index].name for index in layout.predictive], object)
    found = inclusion[:, layout.is_predictive] > DETECTION
    true = np.array([product_name(name) in truth for name in names], bool)
    inclusive = found[:, true].all(axis=1) & (true.sum() == len(truth))
    listed = np.array(["; ".join(names[row]) for row in found], object)
    return listed, inclusive & ~found[:, ~true].any(axis=1), inclusive


class Tally:
    """Running sums for one cell, so that memory does not grow with the number of trials."""

    def __init__(self, world: World, cell: Cell, records: Iterable[Record]) -> None:
        self.world, self.cell, self.trials, self.failed = world, cell, 0, 0
        self.names: dict[str, Any] = {"scenario": cell.scenario, "method": cell.method}
        self.spread = Spread(timed=bool(world.design(cell.method).accrual_rate))
        self.sums: dict[str, np.ndarray] = defaultdict(lambda: np.zeros(3))
        self.endings: Counter[tuple[int, str]] = Counter()
        self.claimed: Counter[str] = Counter()
        self.enrolled: Counter[str] = Counter()
        for record in records:
            self._add(trial_columns(world, cell, record))
            self.spread.add(record)

    def _add(self, trials: Columns) -> None:
        sound = trials["result"] != Action.FAILED.label
        self.trials, self.failed = self.trials + len(sound), self.failed + int(np.sum(~sound))
        trials = {name: values[sound] for name, values in trials.items()}
        for name, values in self._measures(trials).items():
            values = values[~np.isnan(values)].astype(float)
            self.sums[name] += len(values), values.sum(), values @ values
        self.endings.update(zip(trials["looks"].tolist(), trials["result"], strict=True))
        self.claimed.update(filter(None, trials.get("claim", ())))
        self.enrolled.update(filter(None, trials.get("eligibility", ())))

    def summary(self) -> dict[str, Any]:
        null = self.world.is_null(self.cell.scenario, self.cell.method)
        row = self.names | {"trials": self.trials, "failed": self.failed, "null": null}
        for name, sums in self.sums.items():
            mean, error = _mean_and_error(*sums)
            if name.endswith("rmse"):
                mean, error = mean**0.5, error / (2 * mean**0.5) if mean else np.nan
            row |= {name: mean, f"{name}_se": error}
        return row

    def stopping(self) -> Iterator[dict[str, Any]]:
        looks = len((design := self.world.design(self.cell.method)).looks)
        may_fall_short = not self.world.family.clock.awaits_all or is_capped(design)
        for look in range(1, looks + 1):
            otherwise = Action.FUTILITY if look < looks else Action.NO_EFFICACY
            early = [Action.NO_EFFICACY] * (look < looks and may_fall_short)
            for reason in (Action.EFFICACY, otherwise, *early):
                count = self.endings[look, reason.label]
                yield self.names | {"look": look, "reason": reason.label} | self._share(count)

    def size_distribution(self) -> Iterator[dict[str, Any]]:
        for size, count in sorted(self.spread.counts[END]["n"].items()):
            yield self.names | {"n": int(size)} | self._share(count)

    def claims(self) -> Iterator[dict[str, Any]]:
        """Each subgroup that was ever claimed or enrolled, the most often claimed first."""
        test = self.world.test(self.cell.method)
        truth = self.world.mean_benefits(self.cell.scenario, self.cell.method)
        for name in dict.fromkeys(
            n for c in (self.claimed, self.enrolled) for n, _ in c.most_common()
        ):
            place, row = test.place_of(name), self.names | {"subgroup": name}
            row |= {"prevalence": test.menu.shares[place], "true_benefit": truth[place] + 0.0}
            for title, counts in (("claimed", self.claimed), ("enrolled", self.enrolled)):
                row[title], row[f"{title}_se"] = self._share(counts[name]).values()
            yield row

    def _measures(self, trials: Columns) -> Columns:
        claims, truth = trials["efficacy"] == 1, trials["true_effect"]
        test, benefit = self.world.test(self.cell.method), self.world.sign * truth
        if (margin := test.design.efficacy_margin) and test.is_on_claims_scale(margin):
            benefit = trials["claim_truth"]

        def judged(name: str) -> tuple[np.ndarray, np.ndarray]:
            inside = (trials[f"{name}_lower"] <= truth) & (truth <= trials[f"{name}_upper"])
            return trials[name] - truth, np.where(np.isnan(trials[name] - truth), np.nan, inside)

        error, covered = judged("effect")
        adjusted_error, adjusted_covered = judged("effect_adjusted")
        return (
            {
                "power": claims,
                "accuracy": trials["accuracy"],
                "expected_n": trials["n"],
                "exact_detection": trials["exact_detection"],
                "inclusive_detection": trials["inclusive_detection"],
                "futility": trials["result"] == Action.FUTILITY.label,
                "enrichment": trials["enriched"],
                **{n: trials[n] for n in ("screened", "duration", "sensitivity", "specificity")},
                "false_claims": claims & ~is_beyond(benefit, margin),
                "bias": error,
                "bias_if_efficacy": error[claims],
                "rmse": error**2,
                "coverage": covered,
                "coverage_if_efficacy": covered[claims],
                "ess": trials["ess"],
                "r_hat": trials["r_hat"],
                "imprecise": trials["imprecise"],
                "adjusted_bias": adjusted_error,
                "adjusted_rmse": adjusted_error**2,
                "adjusted_coverage": adjusted_covered,
                "sensitivity_if_efficacy": trials["sensitivity"][claims],
                "expected_events": trials["events"],
                "short_of_events": trials["short_of_events"],
            }
            | claim_measures(trials)
            | {n: trials[n] for n in trials.keys() & {"capped"}}
        )

    def _share(self, count: int) -> dict[str, float]:
        share, error = _mean_and_error(self.trials - self.failed, count, count)
        return {"share": share, "share_se": error}


def _mean_and_error(count: float, total: float, squares: float) -> tuple[float, float]:
    if count < 2:
        return (total if count else np.nan), np.nan
    mean = total / count
    return mean, (max(squares / count - mean**2, 0) / (count - 1)) ** 0.5


def binomial_limits(events: Any, trials: Any, tail: float = 0.025) -> tuple[Any, Any]:
    """Clopper and Pearson's exact limits, each missing with probability at most `tail`."""
    from scipy.special import betaincinv

    lower = np.where(events > 0, betaincinv(events, trials - events + 1, tail), 0)
    return lower, np.where(events < trials, betaincinv(events + 1, trials - events, 1 - tail), 1)


def power_limits(row: Any) -> tuple[float, float]:
    """The exact 95% interval of a summary row's power, among the trials that did not fail."""
    sound = row.trials - row.failed
    return binomial_limits(round(row.power * sound), sound)
