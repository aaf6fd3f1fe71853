"""The five steps of the chain, each as a figure and a sentence, for the page and the terminal."""

from dataclasses import dataclass, field

import numpy as np

from cellcache.intervals import Difference
from cellcache.pipeline.report.contents import last_held
from cellcache.pipeline.report.facts import COUNTERS, Facts
from cellcache.pipeline.report.tables import forecast_rows
from cellcache.pipeline.report.tiles import Standing, standing_of
from cellcache.pipeline.report.wording import (
    change,
    counted,
    likelier,
    listed,
    more_or_less,
    number,
    percent,
    points,
    signed,
    size,
)

_LEAST_NATS = 0.0005
"""A smaller gain in log loss rounds to nothing."""
_LEAST_CHANGE = 0.005
"""For figures without an interval: a relative change below this counts as none."""
_MANY_ITEMS = 10
"""With so many in a cache, the one that does not fit whole wastes under a tenth of it."""
_FEW_SPLIT = 0.2
_CODED = "mds-multicast-cooperative"
_WHOLE = "mds-whole"


@dataclass(frozen=True)
class Finding:
    sentence: str
    figure: str = ""
    """Empty if the run cannot tell."""
    unit: str = ""
    standing: Standing = "plain"
    remedies: list[str] = field(default_factory=list)
    """How to get what the run lacks for this step."""


@dataclass(frozen=True)
class Step:
    anchor: str
    title: str
    finding: Finding


def chain(facts: Facts) -> list[Step]:
    return [
        Step("ratings", "Ratings and genres", _ratings(facts)),
        Step("popularity", "Local popularity", _popularity(facts)),
        Step("hierarchical", "Hierarchical placement", _hierarchical(facts)),
        Step("mds", "MDS placement", _coding(facts)),
        Step("updates", "Updates", _updates(facts) or _retraining(facts)),
    ]


def signal_gains(facts: Facts) -> dict[str, Difference]:
    """In nats a request. Of the deployed forecaster, or else of the first that measures them."""
    for stage in (f"forecast@{facts.manifest.forecaster}", *facts.stages):
        metrics = facts.stages[stage].metrics if stage in facts.stages else {}
        gains = {
            name.removeprefix("gain_"): Difference(
                value, metrics[f"{name}_low"], metrics[f"{name}_high"]
            )
            for name, value in metrics.items()
            if name.startswith("gain_") and f"{name}_low" in metrics
        }
        if gains:
            return gains
    return {}


def gain_standing(gain: Difference) -> Standing:
    if abs(gain.estimate) < _LEAST_NATS:
        return "unclear"
    return standing_of(gain, more_is_better=True)


def _added(gains: dict[str, Difference]) -> str:
    """A clause on what the signals with these plural names add."""
    idle = [name for name, gain in gains.items() if gain_standing(gain) == "unclear"]
    clauses = [f"{name} add {likelier(gains[name].estimate)}" for name in gains if name not in idle]
    if idle:
        clauses.append(f"{listed(idle)} add nothing clear")
    return f"; to the forecast's likelihood, {listed(clauses)}" if clauses else ""


def _doubt(standing: Standing) -> str:
    return " (within chance)" if standing == "unclear" else ""


def _change_standing(share: float) -> Standing:
    if abs(share) < _LEAST_CHANGE:
        return "unclear"
    return "better" if share > 0 else "worse"


def _ratings(facts: Facts) -> Finding:
    gains = signal_gains(facts)
    remedies = []
    signals = {}
    if not facts.has_ratings:
        remedies.append("To use ratings, give the log a column called rating.")
    elif "ratings" in gains:
        signals["ratings"] = gains["ratings"]
    if not (facts.has_genres or facts.is_web_log):
        remedies.append("The items have no genres; list them in catalog.file.")
    elif "genres" in gains:
        kinds = "the kinds of URL" if facts.is_web_log else "genres"
        signals[kinds] = gains["genres"]
    added = _added(signals)
    if not facts.has_ratings:
        sentence = f"This log has no ratings, so there is no error to measure{added}."
        if not signals:
            return Finding(sentence, remedies=remedies)
        [(name, gain)] = signals.items()
        standing = gain_standing(gain)
        unit = f"likelihood, from {name}{_doubt(standing)}"
        return Finding(sentence, likelier(gain.estimate), unit, standing, remedies)
    errors = facts.stages["train"].metrics if "train" in facts.stages else {}
    if not errors.get("validation_rmse_of_mean"):
        if not errors:
            remedies.append("To train it, add proactive to strategies.")
        return Finding("No rating model was scored in this run.", remedies=remedies)
    model = errors["validation_rmse"]
    mean = errors["validation_rmse_of_mean"]
    return Finding(
        f"The SVD misses later ratings by {number(model)} (RMSE), against {number(mean)} for the "
        f"mean rating{added}.",
        change(model / mean - 1),
        "error, against the mean rating",
        _change_standing(1 - model / mean),
        remedies,
    )


def _popularity(facts: Facts) -> Finding:
    scores = forecast_rows(facts)
    models = [name for name in scores if name not in COUNTERS]
    counters = [name for name in scores if name in COUNTERS]
    if not (models and counters):
        lacking = [] if models else ["hierarchical"]
        if not counters:
            lacking.append("hierarchical:decayed")
        return Finding(
            "This run did not score both a preference model and plain counts.",
            remedies=[f"To compare them, add {listed(lacking)} to strategies."],
        )
    model = facts.manifest.forecaster if facts.manifest.forecaster in models else models[0]
    gain = scores[counters[0]]["log_loss"] - scores[str(model)]["log_loss"]
    what = "item" if len(facts.cells) == 1 else "item and cell"
    sentence = (
        f"The forecaster {model} gives each request's {what} {np.exp(gain):.2f} times the chance "
        f"that plain counts ({counters[0]}) give"
    )
    if "preference" in facts.metrics and (twin := facts.with_counts("preference")):
        sentence += (
            f"; Wu et al.'s placement serves {percent(facts.metrics['preference']['hit_ratio'])} "
            f"with their printed score, and {percent(facts.metrics[twin]['hit_ratio'])} with counts"
        )
    remedies = []
    if "decayed" not in counters and len(facts.cells) > 1:
        remedies.append("Each cell's own counts may do better; add hierarchical:decayed to see.")
    unit = "likelihood, against counts"
    return Finding(f"{sentence}.", likelier(gain), unit, _change_standing(gain), remedies)


def hierarchical_strategy(facts: Facts) -> str | None:
    return next(iter(facts.of_scheme("hierarchical") + facts.of_scheme("collaborative")), None)


def _hierarchical(facts: Facts) -> Finding:
    name = hierarchical_strategy(facts)
    if name is None:
        return Finding(
            "No hierarchical placement was run.",
            remedies=["To see it, add hierarchical and hierarchical:decayed to strategies."],
        )
    twin = facts.with_counts(name)
    reactive = facts.best_reactive()
    remedies = []
    if twin is None and facts.forecaster(name) not in COUNTERS:
        scheme = name.partition(":")[0]
        remedies.append(f"To compare it with plain counts, add {scheme}:decayed to strategies.")
    if reactive is None:
        remedies.append("To compare it with a reactive policy, add s3fifo to strategies.")
    rivals = {"the same caches with counts": twin, f"{reactive}, the best reactive": reactive}
    clauses = []
    for label, rival in rivals.items():
        if rival:
            lead = facts.difference(name, rival, "hit_ratio")
            doubt = _doubt(standing_of(lead, more_is_better=True))
            clauses.append(f"{signed(points(lead.estimate))} points{doubt} against {label}")
    hits = percent(facts.metrics[name]["hit_ratio"])
    sentence = f"Under {name} the caches serve {hits} of requests"
    if facts.is_one_cache:
        sentence = f"With one cache there is no hierarchy, and {name} serves {hits} of requests"
    if clauses:
        sentence += f", which is {listed(clauses)}"
    if reactive is None:
        return Finding(f"{sentence}.", hits, "of requests are hits", remedies=remedies)
    lead = facts.difference(name, reactive, "hit_ratio")
    standing = standing_of(lead, more_is_better=True)
    return Finding(
        f"{sentence} policy.",
        signed(points(lead.estimate)),
        f"points of hit ratio, against {reactive}{_doubt(standing)}",
        standing,
        remedies,
    )


def coded_strategies(facts: Facts) -> tuple[str | None, str | None]:
    """The coded strategy to show, and the same one with whole items, if they were run."""
    for coded in facts.of_scheme(_CODED):
        for whole in facts.of_scheme(_WHOLE):
            if facts.forecaster(coded) == facts.forecaster(whole):
                return coded, whole
    others = [name for name in facts.ranked("planned") if name.startswith("mds-")]
    return next((name for name in others if not name.startswith(_WHOLE)), None), None


def coded_load(facts: Facts, name: str) -> float:
    """The paper's cost of delivery, and the fills that it leaves out."""
    return facts.metrics[name]["delivery_cost"] + facts.metrics[name]["origin_fill_bytes"]


def _coding(facts: Facts) -> Finding:
    coded, whole = coded_strategies(facts)
    remedy = f"To see what coding gains, add {_CODED} and {_WHOLE} to strategies."
    if coded is None:
        return Finding("No coded placement was run.", remedies=[remedy])
    load = coded_load(facts, coded)
    if whole is None:
        sentence = f"Under {coded} the load is {size(load)}, but whole items were not tried."
        return Finding(sentence, remedies=[remedy])
    whole_load = coded_load(facts, whole)
    saved = 1 - load / whole_load if whole_load else 0.0
    standing = _change_standing(saved)
    if standing == "better":
        sentence = (
            f"With coded packets the network carries {size(load)}, fills included, which is "
            f"{more_or_less(load, whole_load)} than with whole items."
        )
    else:
        outcome = "and did worse" if standing == "worse" else "to speak of"
        sentence = (
            f"Coding gained nothing {outcome}: the network carries {size(load)} with packets "
            f"and {size(whole_load)} with whole items, fills included{_why_no_gain(facts, coded)}."
        )
    return Finding(sentence, change(-saved), "load, against whole items", standing)


def _why_no_gain(facts: Facts, coded: str) -> str:
    if len(facts.cells) == 1:
        return ", because a single cell has no other to share packets or a multicast with"
    held = last_held(facts, coded)
    if held is None:
        return ""
    held = held[held["cache"].isin([cell["name"] for cell in facts.cells])]
    if held.empty:
        return ", because the busiest cells store nothing"
    room = round(held.groupby("cache")["fraction"].sum().mean())
    if facts.network["cooperate"] and room >= _MANY_ITEMS:
        return f", because cells with about {room:,} items each can share whole ones just as well"
    split = held.loc[held["fraction"] < 1, "item"].nunique()
    items = held["item"].nunique()
    share = f"{split:,} of the {counted(items, 'item')} in the busiest cells"
    if split <= _FEW_SPLIT * items:
        return f", because the best plan keeps items whole, and splits {share}"
    return f", because splitting {share} saved no more than their packets cost"


def retraining_gains(facts: Facts) -> dict[int, float]:
    """By version: the log loss that the retrained model saved on the requests held back from it."""
    return {
        version: record.metrics["held_back_log_loss_old"] - record.metrics["held_back_log_loss_new"]
        for version, record in facts.updates.items()
        if "held_back_log_loss_new" in record.metrics
    }


def _updates(facts: Facts) -> Finding | None:
    gains = retraining_gains(facts)
    if not gains or facts.manifest.forecaster in COUNTERS:
        return None
    records = [facts.updates[version] for version in gains]
    requests = [record.metrics["held_back_requests"] for record in records]
    gain = float(np.average(list(gains.values()), weights=requests))
    taken = sum(bool(record.choices["promoted"]) for record in records)
    return Finding(
        f"Over {counted(len(gains), 'update')}, retraining changed the likelihood of the "
        f"{counted(sum(requests), 'request')} held back from it by {likelier(gain)}, and the new "
        f"model was taken in {taken:,} of them.",
        likelier(gain),
        "likelihood, from retraining",
        _change_standing(gain),
    )


def _retraining(facts: Facts) -> Finding:
    """What it added within the first run."""
    remedies = []
    if facts.manifest.deploy is None:
        remedies.append("This run has no plan to update.")
    elif facts.manifest.forecaster in (None, *COUNTERS):
        remedies.append(
            f"Updates have no model to retrain under {facts.manifest.deploy}; deploy proactive "
            "for one."
        )
    elif facts.manifest.version == 1:
        remedies.append("There is no update yet; “cellcache update” adds newer requests.")
    gain = signal_gains(facts).get("retraining")
    if gain is None:
        return Finding(
            "This run did not measure what retraining adds, which takes the forecaster learned, "
            "one model for all cells, and a few thousand test requests.",
            remedies=remedies,
        )
    standing = gain_standing(gain)
    return Finding(
        "Against the model as it was first fitted, retraining during the run changed the "
        f"likelihood of a sample of later requests by {likelier(gain.estimate)}{_doubt(standing)}.",
        likelier(gain.estimate),
        f"likelihood, from retraining{_doubt(standing)}",
        standing,
        remedies,
    )
