"""Boosted trees in place of a head. scikit-learn grows them, and they are kept as plain arrays."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn

from cellcache.arrays import Floats, Ints
from cellcache.compiled import kernel
from cellcache.models.learned.heads import Examples

# The trees' sizes and rates are scikit-learn's usual ones, at a cost near that of a head.
_DEPTH = 6
_NODES = 2 ** (_DEPTH + 1) - 1
_RATE = 0.2
_FIRST_TREES = 30
_LATER_TREES = 10
_MOST_TREES = 150
"""Beyond this many an output starts afresh, so that its cost stays level."""
_ROWS = 20_000
_LEAST_EVENTS = 5.0
"""A leaf's value is shrunk as if it had this many more events, all as expected."""
_LEAF = -1
"""scikit-learn's mark for a node without children."""


class Trees(nn.Module):
    """Poisson boosting: each output is the sum of its trees. The arrays are `[tree, node]`."""

    output: Tensor
    """`[tree]`."""
    feature: Tensor
    threshold: Tensor
    branches: Tensor
    """`[tree, node, 2]`: the left and the right child."""
    value: Tensor

    def __init__(self, outputs: int) -> None:
        super().__init__()
        self._outputs = outputs
        self.register_buffer("output", torch.zeros(0, dtype=torch.int64))
        self.register_buffer("feature", torch.zeros(0, _NODES, dtype=torch.int16))
        self.register_buffer("threshold", torch.zeros(0, _NODES, dtype=torch.float64))
        self.register_buffer("branches", torch.zeros(0, _NODES, 2, dtype=torch.int16))
        self.register_buffer("value", torch.zeros(0, _NODES))

    @property
    def is_fitted(self) -> bool:
        return len(self.output) > 0

    def forward(self, features: Tensor) -> Tensor:
        """From `[case, feature]` to `[case, output]`."""
        sums = np.zeros((len(features), self._outputs), np.float32)
        splits = (self.feature.numpy(), self.threshold.numpy(), self.branches.numpy())
        cases = features.contiguous().numpy()
        _add_leaves(self.output.numpy(), *splits, self.value.numpy(), cases, sums)
        return torch.from_numpy(sums)

    def fit(self, tasks: Sequence[Examples], random: np.random.Generator) -> float | None:
        """One task for each output, of features, exposures and events. Returns their loss."""
        losses = []
        for output, examples in enumerate(tasks):
            if not examples:
                continue
            drawn, exposure, events = examples.draw(min(len(examples), _ROWS), random)
            features = torch.from_numpy(drawn).float().nan_to_num()
            if (self.output == output).sum() >= _MOST_TREES:
                self._keep(self.output != output)
            expected = exposure * self(features)[:, output].exp().numpy()
            for _ in range(_LATER_TREES if (self.output == output).any() else _FIRST_TREES):
                expected *= np.exp(self._grow(output, features.numpy(), expected, events, random))
            counts = (torch.from_numpy(exposure), torch.from_numpy(events))
            losses.append(examples.loss(self(features), *counts).item())
        return sum(losses) if losses else None

    def _keep(self, trees: Tensor) -> None:
        for name, array in list(self.named_buffers()):
            setattr(self, name, array[trees])

    def _grow(
        self,
        output: int,
        features: Floats,
        expected: Floats,
        events: Floats,
        random: np.random.Generator,
    ) -> Floats:
        """Add a tree for the `events` over those `expected`. Returns its value for each case."""
        # The import takes a second, which a stored model has no need of.
        from sklearn.tree import DecisionTreeRegressor

        grower = DecisionTreeRegressor(
            splitter="random",
            max_depth=_DEPTH,
            min_samples_leaf=10,
            random_state=int(random.integers(2**31)),
        )
        expected = expected + 1e-9
        grower.fit(features, np.minimum(events / expected, 1e3), sample_weight=expected)
        leaf = grower.apply(features)
        came, due = (np.bincount(leaf, each, _NODES) + _LEAST_EVENTS for each in (events, expected))
        value = _RATE * np.log(came / due)
        tree = grower.tree_
        added = {
            "feature": tree.feature,
            "threshold": tree.threshold,
            "branches": np.column_stack([tree.children_left, tree.children_right]),
            "value": value,
        }
        for name, nodes in added.items():
            stored = getattr(self, name)
            whole = stored.new_zeros(1, *stored.shape[1:])
            whole[0, : len(nodes)] = torch.tensor(nodes)
            setattr(self, name, torch.cat([stored, whole]))
        self.output = torch.cat([self.output, torch.tensor([output])])
        return value[leaf]


@kernel
def _add_leaves(
    output: Ints,
    feature: Ints,
    threshold: Floats,
    branches: Ints,
    value: Floats,
    features: Floats,
    sums: Floats,
) -> None:
    for case in range(len(sums)):
        for tree in range(len(output)):
            node = 0
            while branches[tree, node, 0] != _LEAF:
                goes_right = features[case, feature[tree, node]] > threshold[tree, node]
                node = branches[tree, node, int(goes_right)]
            sums[case, output[tree]] += value[tree, node]
