"""scikit-learn's Poisson boosted trees, kept as plain arrays so that storing needs no pickle."""

from typing import Any, NamedTuple, Self

import numpy as np

from cellcache.arrays import Floats, Ints
from cellcache.compiled import kernel
from cellcache.models.forecaster import Weights
from cellcache.models.learning.datasets import CountDataset, PoissonRows

_FIRST_ROUNDS = ((0.03, 6), (0.2, 34))
"""Learning rates and numbers of trees. Poisson steps overshoot while the prior is far off."""
_LATER_ROUNDS = ((0.1, 8),)
_DEPTH, _BINS = 5, 64
_ROWS = 60_000
_LEAST_EVENTS = 20.0
"""A leaf's value is shrunk as if it had this many more events, all as expected."""


class Forest(NamedTuple):
    """Complete binary trees of one depth, each in heap order."""

    feature: Ints
    """`[tree, branch]`."""
    threshold: Floats
    """`[tree, branch]`: larger values go right."""
    leaf: Floats
    """`[tree, leaf]`."""

    @classmethod
    def blank(cls, trees: int) -> Self:
        branches = (trees, 2**_DEPTH - 1)
        leaves = np.zeros((trees, 2**_DEPTH), np.float32)
        return cls(np.zeros(branches, np.int32), np.zeros(branches, np.float32), leaves)

    @classmethod
    def of(cls, model: Any, edges: Floats) -> Self:
        """From a model of `binned` features. scikit-learn has no public view of its trees."""
        forest = cls.blank(model.n_iter_)
        for tree, (predictor,) in enumerate(model._predictors):
            nodes, level = predictor.nodes, predictor.nodes[:1]
            for depth in range(_DEPTH):
                places = slice(2**depth - 1, 2 ** (depth + 1) - 1)
                forest.feature[tree, places] = level["feature_idx"]
                forest.threshold[tree, places] = edges[
                    level["feature_idx"], level["num_threshold"].astype(int)
                ]
                # An early leaf becomes a branch with the same leaf on both sides.
                twice = np.repeat(level, 2)
                children = nodes[np.column_stack([level["left"], level["right"]]).ravel()]
                level = np.where(twice["is_leaf"], twice, children)
            forest.leaf[tree] = level["value"]
        forest.leaf[0] += model._baseline_prediction.item()
        return forest

    def predict(self, features: Floats) -> Floats:
        """From `[feature, case]` to the sum of the trees, by case."""
        sums = np.zeros(features.shape[1], np.float32)
        _add_leaves(*self, np.ascontiguousarray(features, np.float32), sums)
        return sums


@kernel
def _add_leaves(
    feature: Ints, threshold: Floats, leaf: Floats, features: Floats, sums: Floats
) -> None:
    for case in range(len(sums)):
        for tree in range(len(leaf)):
            node = 0
            for _ in range(_DEPTH):
                node = 2 * node + 1 + (features[feature[tree, node], case] > threshold[tree, node])
            sums[case] += leaf[tree, node - feature.shape[1]]


def binned(rows: PoissonRows) -> tuple[PoissonRows, Floats]:
    """Each feature as the number of its bin, and the bins' upper edges, `[feature, bin]`.

    scikit-learn would find weighted quantiles, which takes ten times as long as the fit.
    """
    edges = np.quantile(rows.features, np.arange(1, _BINS) / _BINS, axis=0, method="lower").T
    bins = np.array([*map(np.searchsorted, edges, rows.features.T)], float).T
    return rows._replace(features=bins), edges


def boost(rows: PoissonRows, rounds: tuple[tuple[float, int], ...], seed: int) -> Any:
    """A fitted scikit-learn model of the events per exposure."""
    # The import takes a second, which a stored model has no need of.
    from sklearn.ensemble import HistGradientBoostingRegressor

    model = HistGradientBoostingRegressor(
        loss="poisson",
        max_iter=0,
        max_depth=_DEPTH,
        max_leaf_nodes=20,
        max_bins=_BINS,
        l2_regularization=_LEAST_EVENTS,
        early_stopping=False,
        warm_start=True,
        random_state=seed,
    )
    for rate, trees in rounds:
        model.set_params(learning_rate=rate, max_iter=model.max_iter + trees)
        model.fit(rows.features, rows.events / rows.exposure, sample_weight=rows.exposure)
    return model


class Trees:
    """Per output, the trees of the first fit, and a few more that each later fit replaces."""

    def __init__(self, outputs: int) -> None:
        self._forests = {
            (output, age): Forest.blank(0)
            for output in range(outputs)
            for age in ("first", "later")
        }
        self._outputs = outputs

    @classmethod
    def from_weights(cls, weights: Weights) -> Self:
        trees = cls(int(weights["outputs"]))
        for output, age in trees._forests:
            arrays: list[Any] = [weights[f"{output}.{age}.{name}"] for name in Forest._fields]
            trees._forests[output, age] = Forest(*arrays)
        return trees

    def weights(self) -> Weights:
        return {"outputs": np.array(self._outputs)} | {
            f"{output}.{age}.{name}": array
            for (output, age), forest in self._forests.items()
            for name, array in forest._asdict().items()
        }

    def predict(self, features: Floats) -> Floats:
        outputs = np.zeros((self._outputs, features.shape[1]), np.float32)
        for (output, _), forest in self._forests.items():
            outputs[output] += forest.predict(features)
        return outputs

    def fit(self, dataset: CountDataset) -> None:
        for output in range(self._outputs):
            rows, first = dataset.poisson_rows(output, _ROWS), self._forests[output, "first"]
            if not rows.events.any():
                continue
            age, rounds = ("later", _LATER_ROUNDS) if len(first.leaf) else ("first", _FIRST_ROUNDS)
            exposure = rows.exposure * np.exp(first.predict(rows.features.T))
            rows, edges = binned(rows._replace(exposure=exposure))
            self._forests[output, age] = Forest.of(boost(rows, rounds, dataset.seed), edges)
