"""The preference model: one module, whose weights are all that `learned` learns beside the SVD."""

import torch
from torch import Tensor, nn

from cellcache.arrays import Floats
from cellcache.models.forecaster import Weights, part_of
from cellcache.models.learned.encoder import Encoder
from cellcache.models.learned.heads import Head
from cellcache.models.learned.request_heads import RequestHeads
from cellcache.models.learned.trees import Trees
from cellcache.models.preferences.genres import GenrePreference
from cellcache.models.settings import ModelSettings
from cellcache.models.tensors import load_weights

COMING, STEADY = HORIZONS = (0, 1)
"""The outputs of a head that forecasts a slot: the coming one, and a typical later one."""
SLOT_HEADS = {"volume": 1, "stranger": 1, "person": 3}
"""With the effort that each is trained with. Tripling it added 1 to 3% to small cells' hits on two
MovieLens logs' validation phases, and the head for people's choices has most to learn."""
_LIMIT = 8.0
"""A rate stays within this many powers of e of its guess, so that no step can overflow."""


class PreferenceModel(nn.Module):
    """Who will ask for what, how much, and how soon.

    An item i has the vector

        e(i) = A [V(i), b(i)] + E(i) + the sum of T(z) over its genres, year and decade z

    where V and b are its factors and offset in the implicit-influence SVD, and E is learned for the
    most requested items. A person p has three parts. U(p) is their SVD vector, solved from their
    latest ratings. w(p) is their preference for each genre. h(p) encodes their latest requests
    i(0), i(1), ..., the newest first, with the standardised ratings r(k):

        s(p, H) = sum over k of 2^(-k / H) e(i(k)) * (1 + R r(k)), scaled by its weights' norm
        h(p) = sum over H of M(H) * s(p, H) + MLP([s(p, H) for each half-life H])

    Each head corrects the logarithm of a guess from counts. x(i) are an item's recent counts, age
    and size. x(p) is how a person has asked lately, and x(p, i) are their own requests for the item
    and its genre, their cell's, and what others asked for around their latest items.

        q(i)     ~ counts(i) exp(stranger(x(i)))
        P(i | p) ~ rough(p, i) exp(person(h(p).e(i), U(p).V(i), w(p, i), x(p, i), x(i), x(p)))
        a(p)     = guess(p) exp(volume(x(p)))

    P is a softmax over the person's candidates and one more choice, any other item, which is
    spread by q. The people of a cell who are not followed are its strangers, and count as one more
    person with the cell's history. The local popularity is then

        demand(c, i) = the sum of a(p) P(i | p) over the people and the strangers p of cell c

    `RequestHeads` has the two heads that forecast anew at each request.
    """

    def __init__(self, settings: ModelSettings, weights: Weights, boosted: bool = False) -> None:
        """Parts that `weights` lacks start untrained. If `boosted`, trees forecast the slots."""
        super().__init__()
        own = settings.forecast.model
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(settings.seed)
            self.genres = GenrePreference()
            self.encoder = Encoder(own, settings.rating.factors)
            self.request_heads = RequestHeads(own)
            self.slot_heads = nn.ModuleDict(
                {
                    name: Trees(len(HORIZONS)) if boosted else Head(len(HORIZONS), own, effort)
                    for name, effort in SLOT_HEADS.items()
                }
            )
        for name, part in self.named_children():
            if stored := part_of(name, weights):
                load_weights(part, stored)

    @property
    def is_fitted(self) -> bool:
        return any(head.is_fitted for head in self.slot_heads.values())

    def forward(self, head: str, features: Tensor, guess: Tensor) -> Tensor:
        """`[case, horizon]`: the `guess` for each case, as one of `SLOT_HEADS` corrects it."""
        return corrected(guess[:, None], self.slot_heads[head](features))

    @torch.inference_mode()
    def rates(self, head: str, features: Floats, guess: Floats) -> Floats:
        """`forward`, on arrays."""
        return self(head, torch.from_numpy(features), torch.from_numpy(guess)).numpy()


def corrected(guess: Tensor, outputs: Tensor) -> Tensor:
    return guess * (_LIMIT * torch.tanh(outputs / _LIMIT)).exp()


def poisson_deviance(horizon: int, outputs: Tensor, guess: Tensor, requests: Tensor) -> Tensor:
    """Per request. For a choice, the guess is scaled to the requests that the asker did make."""
    expected = corrected(guess, outputs[:, horizon]) + 1e-12
    deviance = torch.xlogy(requests, requests / expected + 1e-30) - requests + expected
    return 4 * deviance.sum() / (guess.sum() + requests.sum())
