"""Each person's taste for genres, however many there are: only those that they met are kept."""

from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor, nn

from cellcache.arrays import Floats, Ints, locate, pair_keys, sums_by
from cellcache.datasets.trace import Trace
from cellcache.models.counting.history import Latest, Lists
from cellcache.models.rating.model import implicit_rating

SHARES = ("genre_preference", "genre_rating", "genre_latest", "genre_recent", "genre_lasting")
"""Wu et al.'s q and w, and the genre's share of the person's requests at three half-lives."""

_FIRST_HALF_LIVES = (10.0, 100.0, 1000.0)
"""In the person's own requests."""
_EXAMPLES, _HISTORY = 1000, 500
_STEPS, _RATE = 30, 0.1


class Groups(NamedTuple):
    """Entries of histories, grouped by their owner and by a code."""

    keys: Ints
    """Each group's owner and code, in rising order."""
    of_entry: Ints
    first: Ints
    """Each group's first entry. In `Latest`, that is its newest."""
    size: Ints

    @classmethod
    def of(cls, owner: Ints, code: Ints) -> Self:
        keys = pair_keys(owner, code)
        found = np.unique(keys, return_index=True, return_inverse=True, return_counts=True)
        return cls(found[0], found[2], found[1], found[3])

    def sums(self, weights: Floats) -> Floats:
        return sums_by(self.of_entry, weights, len(self.keys))


class Histories:
    """Some people's latest requests, by item and by genre."""

    def __init__(self, latest: Latest, genre_of: Ints, past: Trace) -> None:
        self.owner, self.back, self.item, self.row = latest
        self.items = Groups.of(self.owner, self.item)
        self.genres = Groups.of(self.owner, genre_of[self.item])
        newest = self.items.first
        rating = past.rating[self.row[newest]]
        self.rated = np.zeros((2, len(self.item)), np.float32)
        """Per entry, if it is the owner's newest for its item: 1, and its rating."""
        self.rated[0, newest] = 1
        implicit = implicit_rating(self.items.size)
        self.rated[1, newest] = np.where(np.isnan(rating), implicit, np.fmax(rating, 0))


class GenrePreference(nn.Module):
    """A mixture of `SHARES` and of everyone's taste. It learns the weights and the half-lives."""

    def __init__(self) -> None:
        super().__init__()
        self.log_half_lives = nn.Parameter(torch.tensor(_FIRST_HALF_LIVES).log())
        self.logits = nn.Parameter(torch.zeros(len(SHARES) + 1))

    def forward(self, histories: Histories) -> Tensor:
        """`[share, group]`, for each of `histories.genres`."""
        genres = histories.genres
        back, group = torch.from_numpy(histories.back).float(), torch.from_numpy(genres.of_entry)
        fading = torch.exp2((-back / self.log_half_lives.exp()[:, None]).clamp(min=-40))
        weights = torch.cat([torch.from_numpy(histories.rated), fading])
        sums = torch.zeros(len(SHARES), len(genres.keys)).index_add(1, group, weights)
        owner = torch.from_numpy(genres.keys >> 32)
        people = int(histories.owner.max(initial=-1)) + 1
        totals = torch.zeros(len(SHARES), people).index_add(1, owner, sums)
        return sums / totals.index_select(1, owner).clamp(min=1e-6)

    def taste(self, shares: Tensor, usual: Tensor | float = 0.0) -> Tensor:
        """The chance of each genre in a next request, given its `usual` share of all requests."""
        weights = self.logits.softmax(0)
        return weights[:-1] @ shares + weights[-1] * usual

    def fit(self, past: Trace, seed: int) -> list[tuple[int, float]]:
        """Foresee the genres of sampled requests from earlier slots. Returns the loss by step."""
        genre_of, lists = past.catalog.narrow_genres, Lists()
        places = lists.append(past.user, past.item, np.arange(len(past)))
        visits = Groups.of(past.user, past.slot)
        length = places[visits.first][visits.of_entry]
        rows = np.random.default_rng(seed).permutation(np.flatnonzero(length))[:_EXAMPLES]
        if not len(rows):
            return []
        histories = Histories(lists.latest(past.user[rows], _HISTORY, length[rows]), genre_of, past)
        asked = genre_of[past.item[rows]]
        group = torch.tensor(locate(histories.genres.keys, pair_keys(np.arange(len(rows)), asked)))
        usual = torch.tensor(np.bincount(genre_of[past.item])[asked] / len(past)).float()
        adam, losses = torch.optim.Adam(self.parameters(), _RATE), []
        for step in range(1, _STEPS + 1):
            loss = -self.taste(self(histories)[:, group] * (group >= 0), usual).log().mean()
            adam.zero_grad()
            loss.backward()
            adam.step()
            losses.append((step, loss.item()))
        return losses
