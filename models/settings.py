"""Parameters of the train and forecast stages."""

from typing import Literal, get_args

from pydantic import Field

from cellcache.settings import Settings

Influence = Literal["printed", "normalised", "none"]
Signal = Literal["ratings", "genres", "active-users", "own-history", "sequence", "retraining"]
SIGNALS: tuple[Signal, ...] = get_args(Signal)


class RatingSettings(Settings):
    influence: Influence = Field(
        "printed",
        description="Implicit influence: printed (Wu et al.), normalised (never saturates), none",
    )
    influence_weight: float = Field(
        0.8, ge=0, le=10, description="Weight of the influence term (alpha)"
    )
    factors: int = Field(20, ge=1, le=512, description="Length of the latent vectors (D)")
    penalty: float = Field(
        14.0, ge=0, le=1e6, description="Penalty on the vectors (lambda); lowered if that helps"
    )
    bias_penalty: float = Field(3.0, ge=0, le=1e6, description="Penalty on the biases")
    learning_rate: float = Field(0.05, gt=0, le=1e6, description="Step size of Adam")
    epochs: int = Field(100, ge=1, le=100_000, description="Most passes over the ratings")
    window: int = Field(
        1_000_000, ge=1, le=10**10, description="Train on at most this many of the latest requests"
    )


class PreferenceModelSettings(Settings):
    size: int = Field(48, ge=1, le=1024, description="Length of the items' and people's vectors")
    vocabulary: int = Field(
        8000, ge=1, le=10**7, description="Most items with a learned vector of their own"
    )
    context: int = Field(
        64, ge=2, le=1000, description="Latest requests of a person that the encoder reads"
    )
    passes: float = Field(
        3.0, gt=0, le=1000, description="Passes of the encoder over new requests, in a fit"
    )
    most_steps: int = Field(500, ge=1, le=10**7, description="Most steps of the encoder in a fit")
    learning_rate: float = Field(0.007, gt=0, le=10, description="Step size of AdamW")
    weight_decay: float = Field(0.2, ge=0, le=100, description="Weight decay of AdamW")
    dropout: float = Field(0.3, ge=0, lt=1, description="Share of the encoder's inputs dropped")
    head_width: int = Field(64, ge=2, le=4096, description="Units in a head's first layer")
    head_steps: int = Field(
        300,
        ge=1,
        le=10**7,
        description="Steps of a head's first fit, and thrice that for people's choices; "
        "later fits take a third",
    )
    pairs_per_request: int = Field(
        30, ge=1, le=10_000, description="Pairs of a person and an item scored, per slot's request"
    )
    request_heads: bool = Field(
        True, description="Also forecast at each request: its item's reuse, and what comes next"
    )


class ForecastSettings(Settings):
    candidates: int = Field(
        1000,
        ge=1,
        le=10**8,
        description="Items forecast one by one (up to 20 times more in busy slots)",
    )
    retrain_growth: float = Field(
        0.1, ge=0.001, le=1000, description="Retrain each time the log has grown by this fraction"
    )
    similar_search: int = Field(
        1000, ge=2, le=10**8, description="preference: most users searched for similar ones"
    )
    scored_users: int = Field(
        20_000, ge=1, le=10**10, description="preference: with more users, score a random sample"
    )
    active_users: int = Field(
        32, ge=1, le=10_000, description="learned: people followed in a slot; more in busy ones"
    )
    stride: int | None = Field(
        None,
        ge=1,
        le=10**9,
        description="learned: a forecast stands until this many requests came; "
        "null: 1 in slots of up to an hour, else 40",
    )
    history: int = Field(
        1_000_000,
        ge=100,
        le=10**9,
        description="learned: people's histories cover this many latest requests, up to twice",
    )
    per_macro_cell: bool | Literal["auto"] = Field(
        "auto", description="A forecaster for each macro cell; auto: with more than 100 cells"
    )
    without: tuple[Signal, ...] = Field(
        (),
        description="learned: what to leave out, of ratings, genres, own-history, sequence, "
        "active-users and retraining; preference: of ratings and genres",
    )
    preference_gain: bool = Field(
        True, description="learned: measure for the report in which cells preferences pay"
    )
    model: PreferenceModelSettings = Field(
        PreferenceModelSettings(), description="learned: the preference model"
    )


class ModelSettings(Settings):
    seed: int = Field(0, ge=0, lt=2**32, description="Seed of every random choice")
    rating: RatingSettings = Field(RatingSettings(), description="The rating model")
    forecast: ForecastSettings = Field(ForecastSettings(), description="The forecasters")
