"""Vectors for items and for what a person has just asked for, and their training."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import embedding, embedding_bag

from cellcache.arrays import Floats, Ints, largest, locate, union
from cellcache.columns import grown
from cellcache.datasets.renumbering import Renumbering
from cellcache.datasets.trace import Trace
from cellcache.models.forecaster import Weights
from cellcache.models.learned.items import TAGS, ItemFacts
from cellcache.models.learned.recent import RecentRequests
from cellcache.models.learned.sequence import histories
from cellcache.models.learned.tables import NO_ROW
from cellcache.models.rating.model import RatingModel
from cellcache.models.settings import PreferenceModelSettings
from cellcache.models.tensors import descend

# These were chosen by the hits of the top 20 on three MovieLens logs' validation phases. There a
# GRU in place of the fading sums took twice as long, and had fewer hits on each.
_HALF_LIVES = (1.0, 4.0, 16.0, 64.0)
"""In a person's own requests."""
_AHEAD = 8
"""An encoding is trained to foresee each of so many next requests."""

# These are set by hand, for a step of about 15 ms.
_TRAINED_EVERY = 4
"""Of a history's positions, since neighbours have almost the same targets."""
_HISTORIES_PER_STEP = 48
_NEGATIVES = 512
_START_SPREAD = 0.05
_PROPOSAL_POWER = 0.75
"""Negatives are drawn by this power of their counts, as in word2vec."""


@dataclass(frozen=True)
class Inputs:
    """What the encoder reads beside the requests themselves."""

    facts: ItemFacts
    ratings: RatingModel
    without: Collection[str]

    def standard_ratings(self, past: Trace, rows: Ints) -> Floats:
        """In standard deviations from the mean, and 0 where there is none."""
        if "ratings" in self.without:
            return np.zeros(rows.shape, np.float32)
        standard = (past.rating[rows] - self.ratings.mean) / self.ratings.spread
        is_rated = (rows != NO_ROW) & ~np.isnan(standard)
        return np.where(is_rated, standard.clip(-3, 3), 0).astype(np.float32)


class Encoder(nn.Module):
    """`PreferenceModel` has the equations."""

    vocabulary: Tensor
    """The codes of the items with a learned part, in rising order. Row 0 is for all others."""

    def __init__(self, settings: PreferenceModelSettings, factors: int) -> None:
        super().__init__()
        size = settings.size
        self.settings = settings
        self.register_buffer("vocabulary", torch.zeros(0, dtype=torch.int64))
        self.learned_parts = nn.Parameter(torch.zeros(1, size))
        self.tags = nn.Parameter(torch.randn(TAGS, size) * _START_SPREAD / 2)
        self.from_svd = nn.Linear(factors + 1, size, bias=False)
        self.by_rating = nn.Parameter(torch.zeros(size))
        self.mix = nn.Parameter(torch.full((len(_HALF_LIVES), size), 0.5))
        self.hidden = nn.Linear(len(_HALF_LIVES) * size, 2 * size)
        self.out = nn.Linear(2 * size, size)
        nn.init.normal_(self.from_svd.weight, std=_START_SPREAD)
        nn.init.zeros_(self.out.weight)

    def item_vectors(self, items: Ints, inputs: Inputs) -> Tensor:
        """`[item, size]`."""
        row = 1 + locate(self.vocabulary.numpy(force=True), items)
        vectors = embedding(self._tensor(row), self.learned_parts, padding_idx=0)
        svd = np.column_stack(inputs.ratings.item_terms(items))
        vectors = vectors + self.from_svd(self._tensor(svd))
        tags = inputs.facts.tags(items)
        if "genres" in inputs.without or not tags.any():
            return vectors
        return vectors + embedding_bag(self._tensor(tags), self.tags, mode="sum", padding_idx=0)

    def forward(self, vectors: Tensor, ratings: Tensor, present: Tensor, ends: Tensor) -> Tensor:
        """`[person, end, size]`: encodings of histories as they stood at some `ends`.

        The first three are `[person, back, ...]`, the newest request first, and an end is a `back`.
        """
        vectors = vectors * torch.addcmul(present[..., None], ratings[..., None], self.by_rating)
        age = torch.arange(vectors.shape[1], device=ends.device) - ends[:, None, None]
        half_lives = vectors.new_tensor(_HALF_LIVES)[:, None]
        fading = (torch.exp2(-age.clamp(min=0) / half_lives) * (age >= 0)).flatten(0, 1)
        lengths = (present @ fading.square().T + 0.5).sqrt()
        sums = (fading @ vectors / lengths[..., None]).unflatten(1, (len(ends), -1))
        # The factor brings sums of vectors that start small into the range where the units bend.
        return (sums * self.mix).sum(2) + self.out(self.hidden(3 * sums.flatten(2)).relu())

    def _read(self, past: Trace, rows: Ints, inputs: Inputs) -> tuple[Tensor, Tensor, Tensor]:
        present = rows != NO_ROW
        items, place = np.unique(past.item[rows], return_inverse=True)
        vectors = embedding(self._tensor(place), self.item_vectors(items, inputs))
        ratings = inputs.standard_ratings(past, rows)
        return vectors, self._tensor(ratings), self._tensor(present.astype(np.float32))

    def _tensor(self, array: Ints | Floats) -> Tensor:
        return torch.from_numpy(array).to(self.mix.device)

    def fit(
        self, past: Trace, recent: RecentRequests, inputs: Inputs, since: int, seed: int
    ) -> float | None:
        """Go on from the present weights, the rows from `since` being new.

        Returns the loss in nats a request, against that of popularity alone.
        """
        settings = self.settings
        log = recent.log[: recent.rows]
        followed = np.flatnonzero(log["user_before"] != NO_ROW)
        new = followed[followed >= since - recent.first]
        if not len(new):
            return None
        table = recent.tables["item"]
        items = table.keys[1 : table.entries]
        counts = table.of_all("requests", 2, recent.rows)[1:]
        random = np.random.default_rng([seed, len(past)])
        self._choose_vocabulary(items[counts > 1], counts[counts > 1], random)
        shares = counts / counts.sum()
        proposal = counts**_PROPOSAL_POWER / (counts**_PROPOSAL_POWER).sum()
        cumulative = np.cumsum(proposal)
        ends = torch.arange(1, settings.context, _TRAINED_EVERY)

        def next_loss() -> Tensor:
            # Half of the histories end among the new rows, and the others keep the old ones known.
            last = [random.choice(rows, _HISTORIES_PER_STEP // 2) for rows in (new, followed)]
            rows = histories(log, np.concatenate(last), settings.context)
            share = shares[table.find(log["item"][rows.ravel()]) - 1].reshape(rows.shape)
            rows = np.where(rows == NO_ROW, NO_ROW, rows + recent.first)
            # One negative from each equal slice of the proposal is less noisy than free draws.
            points = (np.arange(_NEGATIVES) + random.random(_NEGATIVES)) / _NEGATIVES
            drawn = np.searchsorted(cumulative, points * cumulative[-1])
            offset = np.log(shares[drawn] / (proposal[drawn] * _NEGATIVES), dtype=np.float32)

            vectors, ratings, present = self._read(past, rows, inputs)
            is_kept = random.random(vectors.shape, np.float32) >= settings.dropout
            kept = self._tensor(is_kept * np.float32(1 / (1 - settings.dropout)))
            people = self(vectors * kept, ratings, present, ends.to(vectors.device))
            negatives = people @ self.item_vectors(items[drawn], inputs).T + self._tensor(offset)
            log_share = self._tensor(np.log(share, dtype=np.float32))
            return _softmax_loss(people, vectors, log_share, negatives, present, ends)

        repeated = 1 if len(new) == len(followed) else 2
        positions = len(new) * settings.passes * repeated
        steps = min(int(positions / (_HISTORIES_PER_STEP * len(ends))) + 1, settings.most_steps)
        return descend(self, next_loss, steps, settings.learning_rate, settings.weight_decay)

    def _choose_vocabulary(self, items: Ints, counts: Floats, random: np.random.Generator) -> None:
        """The most requested items. Those that were in it keep their learned parts."""
        chosen = np.sort(items[largest(counts, self.settings.vocabulary)])
        old_row = 1 + locate(self.vocabulary.numpy(), chosen)
        parts = self.learned_parts.detach().numpy()[np.append(0, old_row)]
        added = 1 + np.flatnonzero(old_row == 0)
        parts[added] = random.normal(0, _START_SPREAD, (len(added), parts.shape[1]))
        self.vocabulary = torch.from_numpy(chosen)
        self.learned_parts = nn.Parameter(torch.from_numpy(parts))

    @staticmethod
    def renumbered(weights: Weights, codes: Renumbering) -> Weights:
        """Its own weights, for a log with other `codes`."""
        old_row = 1 + locate(weights["vocabulary"], codes.items)
        kept = np.flatnonzero(old_row)
        parts = weights["learned_parts"][np.append(0, old_row[kept])]
        return weights | {"vocabulary": kept, "learned_parts": parts}


class ItemVectors:
    """Of one encoder and its inputs, which stay as they are. Each is computed once."""

    def __init__(self, encoder: Encoder, inputs: Inputs, items: int) -> None:
        self.encoder = encoder
        self.inputs = inputs
        self._row = np.zeros(items, np.int32)
        self._vectors = np.zeros((1, encoder.settings.size), np.float32)
        self._count = 1

    @torch.inference_mode()
    def of(self, items: Ints) -> Floats:
        """`[..., size]`."""
        if len(missing := union(items[self._row[items] == 0])):
            new = np.arange(self._count, self._count + len(missing))
            self._count += len(missing)
            self._vectors = grown(self._vectors, self._count)
            self._vectors[new] = self.encoder.item_vectors(missing, self.inputs)
            self._row[missing] = new
        return self._vectors.take(self._row[items], axis=0)

    @torch.inference_mode()
    def of_people(self, past: Trace, rows: Ints) -> Floats:
        """`[person, size]`, from the `rows` of each one's latest requests, padded with -1."""
        rows = rows[:, : self.encoder.settings.context]
        present = (rows != NO_ROW).astype(np.float32)
        arrays = (self.of(past.item[rows]), self.inputs.standard_ratings(past, rows), present)
        now = torch.zeros(1, dtype=torch.int64)
        return self.encoder(*map(torch.from_numpy, arrays), now)[:, 0].numpy()


def _softmax_loss(
    people: Tensor,
    vectors: Tensor,
    log_share: Tensor,
    negatives: Tensor,
    present: Tensor,
    ends: Tensor,
) -> Tensor:
    """A sampled softmax, in which each of the next requests stands against the `negatives`."""
    ends = ends.to(people.device)
    ahead = ends[:, None] - torch.arange(vectors.shape[1], device=ends.device)
    is_target = ((ahead > 0) & (ahead <= _AHEAD)) * present[:, ends, None]
    matches = people @ vectors.transpose(1, 2)
    total = torch.logaddexp(negatives.logsumexp(2, keepdim=True), matches + log_share[:, None])
    return ((total - matches) * is_target).sum() / is_target.sum()
