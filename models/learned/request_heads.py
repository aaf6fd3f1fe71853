"""The heads that forecast anew at each request: its item's reuse, and its user's next requests."""

import numpy as np
import torch
from torch import Tensor, nn

from cellcache.arrays import Floats, Ints
from cellcache.datasets.trace import Trace
from cellcache.models.forecaster import Weights
from cellcache.models.learned.heads import Examples, Head
from cellcache.models.learned.per_request import LIFETIMES, WAIT_EDGES, counted_chance
from cellcache.models.learned.recent import RecentRequests
from cellcache.models.learned.sequence import REACH_SECONDS, Followers, followers_of, waits
from cellcache.models.learned.tables import NO_ROW
from cellcache.models.settings import PreferenceModelSettings
from cellcache.models.tensors import load_weights

_LOWEST = -10.0
_HIGHEST = 10.0
"""A hazard's logarithm is held between these: from never within the log to every few requests."""
_START_HAZARD = 2.3
"""The logarithm of an untrained hazard: about one request within the longest lifetime."""
_SIZE_POWER = 0.25
"""Large items weigh more in training, as it is they that decide what fits. It is set by hand."""
_FEWEST_CUES = 10_000
"""With fewer requests to learn from, the next requests' head leaves their own features out. They
lowered its validation loss on logs of 23,000 and more, and raised it on one of 3,000."""
_CUES = 25_000
"""The most requests whose followers become examples. They give about as many as a fit draws."""


class RequestHeads(nn.Module):
    """Both read the features x of the request that has just come.

    The rate at which its item is asked for again, t requests later, is a sum of exponentials with
    fixed lifetimes L. There is one sum for the requester's own cell, and one for all others:

        hazard(t) = the sum over L of exp(reuse(x)[L] - t / L)

    Each item j that has followed this one before has the evidence y(j). The first output of
    next(x, y(j)) corrects the odds that the user asks for j. The others say after how long:

        odds(j) = odds by counting (j) exp(next[0])
        P(a wait in the band b | j) = softmax(next[1:])[b]
    """

    def __init__(self, settings: PreferenceModelSettings) -> None:
        super().__init__()
        self.reuse = Head(2 * len(LIFETIMES), settings)
        self.next = Head(1 + len(WAIT_EDGES), settings)

    @classmethod
    def for_forecasting(cls, weights: Weights) -> "RequestHeads":
        """In double precision, since single would round differently in batches of other sizes."""
        heads = cls(PreferenceModelSettings())
        load_weights(heads, weights)
        return heads.double()

    @torch.inference_mode()
    def log_hazards(self, features: Floats) -> Floats:
        """`[request, own cell or others, lifetime]`, in requests per scale."""
        return _log_hazards(self.reuse(torch.from_numpy(features).double())).numpy()

    @torch.inference_mode()
    def chances(self, followers: Followers, of_cues: Floats, past: Trace) -> Floats:
        """`[entry, band of waits]`, given the features of each entry's request."""
        features, log_odds = _described(followers, of_cues, past)
        outputs = self.next(torch.from_numpy(features).double())
        return _wait_logits(outputs, torch.from_numpy(log_odds)).softmax(1)[:, :-1].numpy()

    def fit(
        self, past: Trace, recent: RecentRequests, random: np.random.Generator
    ) -> dict[str, float | None]:
        """Go on from the present weights. Returns each head's loss."""
        rows, features = recent.examples()
        # The first requests have too little before them to be typical.
        is_typical = rows >= recent.rows // 8
        rows = rows[is_typical]
        features = features[is_typical]
        if not len(rows):
            return {}
        return {
            "reuse": self.reuse.fit([_reuse_examples(past, recent, rows, features)], random),
            "next": self.next.fit([_next_examples(past, recent, rows, features)], random),
        }


def _log_hazards(outputs: Tensor) -> Tensor:
    return (outputs + _START_HAZARD).clamp(_LOWEST, _HIGHEST).unflatten(1, (2, -1))


def _hazard_loss(outputs: Tensor, wait: Tensor, ended: Tensor) -> Tensor:
    """The negative log likelihood of waits that may be censored."""
    log_hazards = _log_hazards(outputs)
    lifetimes = outputs.new_tensor(LIFETIMES)
    faded = -wait[..., None] / lifetimes
    exposure = -(log_hazards.exp() * lifetimes * faded.expm1()).sum(2)
    return (exposure - ended * (log_hazards + faded).logsumexp(2)).sum(1).mean()


def _reuse_examples(past: Trace, recent: RecentRequests, rows: Ints, features: Floats) -> Examples:
    """The other cells' wait is censored by a request in the own cell, which starts a new one."""
    requests = recent.log[rows]
    following = np.column_stack([requests["item_in_cell_after"], requests["item_after"]])
    ended = following != NO_ROW
    ended[:, 1] &= following[:, 1] != following[:, 0]
    wait = (np.where(following == NO_ROW, recent.rows, following) - rows[:, None]) / recent.scale
    examples = Examples(_hazard_loss, recent.scale / 4)
    arrays = (features, wait.astype(np.float32), ended.astype(np.float32))
    examples.add(arrays, rows, (past.catalog.size[requests["item"]] + 1.0) ** _SIZE_POWER)
    return examples


def _wait_logits(outputs: Tensor, log_odds: Tensor) -> Tensor:
    """`[entry, band]`, with a last column for no request."""
    by_band = outputs[:, :1] + log_odds[:, None] + outputs[:, 1:].log_softmax(1)
    return nn.functional.pad(by_band, (0, 1))


def _wait_loss(outputs: Tensor, log_odds: Tensor, band: Tensor) -> Tensor:
    return nn.functional.cross_entropy(_wait_logits(outputs, log_odds), band)


def _next_examples(past: Trace, recent: RecentRequests, rows: Ints, features: Floats) -> Examples:
    log = recent.log[: recent.rows]
    # What follows the very latest requests is not known yet. A short log must make do.
    settled = np.searchsorted(log["time"][rows], log["time"][-1] - REACH_SECONDS)
    end = max(int(settled), len(rows) * 9 // 10)
    cues = rows[max(end - _CUES, 0) : end]
    followers = followers_of(log, cues, np.zeros(len(past.catalog), np.int32))
    of_cues = features[np.searchsorted(rows, followers.row)] * (len(cues) >= _FEWEST_CUES)
    described, log_odds = _described(followers, of_cues, past)
    band = np.searchsorted(WAIT_EDGES, waits(log, followers), side="right")
    examples = Examples(_wait_loss, recent.scale / 4)
    examples.add((described.astype(np.float16), log_odds, band), followers.row)
    return examples


def _described(followers: Followers, of_cues: Floats, past: Trace) -> tuple[Floats, Floats]:
    """`[entry, feature]`, and the log odds by counting."""
    chance = counted_chance(followers)
    log_odds = np.log(chance / (1 - chance))
    evidence = np.log(followers.evidence + np.float32(0.05))
    size = np.log1p(past.catalog.size[followers.item], dtype=np.float32)
    return np.column_stack([evidence, log_odds, size, of_cues]), log_odds
