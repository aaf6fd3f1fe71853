"""How each item of a scene's pool looks to one active user."""

import numpy as np

from cellcache.arrays import Floats, Ints
from cellcache.models.learning.activity import SESSION_FEATURES
from cellcache.models.learning.scene import Scene, normalised

_RECENT, _RATED = 30, 200
"""How many of the user's latest requests show their present interest, and their taste."""
_RECENCY = np.array([[0.6], [0.93]], np.float32) ** np.arange(_RECENT, dtype=np.float32)
_EVIDENCE_GAIN = np.array([3, 30, 300, 100, 10, 50], np.float32)[:, None]
"""Brings each kind of evidence to about 1 where it starts to matter."""
_FOLD_IN_PENALTY = 5.0


def person_features(scene: Scene, person: int) -> Floats:
    """`[feature, item]` for one of the scene's `people`."""
    user = scene.people[person]
    start, length, entries = scene.signals.profiles.histories.arrays
    latest = entries[start[user] : start[user] + length[user]][::-1][:_RATED]
    recent = latest[:_RECENT, 0]
    recency = normalised(_RECENCY[:, : len(recent)])

    traits = scene.signals.items.traits(recent)
    centre = traits @ recency[1]
    spread = np.abs(traits - centre[:, None]) @ recency[1] + np.float32(0.1)
    distance = np.abs(scene.traits - centre[:, None]) / spread[:, None]
    session = np.concatenate([scene.activity[SESSION_FEATURES, person], centre, spread])
    return np.concatenate(
        [
            scene.items,
            np.log1p(scene.evidence(person) * _EVIDENCE_GAIN),
            np.log1p(distance),
            _genre_taste(scene, user, recency @ scene.genre_shares(recent).T),
            _rating_taste(scene, latest, recency[1]),
            np.broadcast_to(session[:, None], (len(session), len(scene.pool))),
        ]
    )


def _genre_taste(scene: Scene, user: int, lately: Floats) -> Floats:
    """By the latest requests, and by Wu et al.'s genre preference and genre rating."""
    profiles, users = scene.signals.profiles, np.array([user])
    lasting = profiles.genre_preference(users), profiles.genre_rating(users)
    return scene.genre_lift(np.vstack([lately, *lasting]))


def _rating_taste(scene: Scene, latest: Ints, recency: Floats) -> Floats:
    """The predicted rating, and the likeness of an item's factors to the latest items'.

    The user's factors are folded in from their ratings, so a newcomer has them at once.
    """
    model = scene.model
    factors, offset = model.item_terms(latest[:, 0])
    residual = (scene.signals.past.rating[latest[:, 1]] - model.mean) / model.spread - offset
    residual = np.where(np.isnan(residual), 0, residual)
    normal = factors.T @ factors + _FOLD_IN_PENALTY * np.eye(factors.shape[1])
    taste = np.linalg.solve(normal, factors.T @ (residual - residual.mean()))
    lately = recency @ factors[: len(recency)]
    return (4 * np.array([taste, lately], np.float32)) @ scene.rating_terms[0].T
