import numpy as np
import pandas as pd
import pytest
from probabilistic_peers import zipf

from cellcache.errors import InputError
from cellcache.evaluation.studies.poisson_network import simulate_offloading
from cellcache.evaluation.study import run_study
from cellcache.placement.probabilistic.policies import chances
from cellcache.placement.probabilistic.problem import ClosedForm
from cellcache.placement.settings import RadioSettings

POPULARITY = zipf(100, 0.5)


@pytest.mark.parametrize(
    ("policy", "radio"),
    [
        ("optimal", {}),
        ("uniform", {}),
        ("popular", {"sinr_threshold_db": 0, "small_station_density": 10, "macro_antennas": 1}),
    ],
)
def test_the_simulation_agrees_with_the_closed_form(policy, radio):
    radio = RadioSettings(**radio)
    form = ClosedForm.of(radio)
    chance = chances(policy, form, POPULARITY, np.ones(100), 10)
    estimate = simulate_offloading(radio, POPULARITY, chance, drops=120)
    assert estimate.offloading == pytest.approx(form.offloading(POPULARITY, chance), abs=0.01)
    assert estimate.active == pytest.approx(form.active(POPULARITY, chance), abs=0.02)
    assert 0 < estimate.standard_error < 0.005


def test_noise_and_other_users_cost_offloading():
    def offloading(noise_dbm=-95, **radio):
        radio = RadioSettings(sinr_threshold_db=5, **radio)
        return simulate_offloading(radio, [1], [1], 4, noise_dbm).offloading

    assert offloading(user_density=0) > offloading() > 2 * offloading(noise_dbm=-30)


@pytest.mark.parametrize(
    ("radio", "chance", "drops", "message"),
    [
        ({}, [1, 1], 2, "a chance for each file"),
        ({}, [1], 1, "at least 2"),
        ({"macro_density": 0}, [1], 2, "macro_density"),
        ({"user_density": 1e9}, [1], 2, "too large"),
    ],
)
def test_what_cannot_be_simulated_is_refused(radio, chance, drops, message):
    with pytest.raises(InputError, match=message):
        simulate_offloading(RadioSettings(**radio), [1], chance, drops)


def test_the_study_draws_every_figure_with_the_optimum_on_top(tmp_path):
    record = run_study("probabilistic", tmp_path, seeds=1, quick=True)
    assert {path.name[:4] for path in tmp_path.glob("*.png")} == {f"fig{n}" for n in range(1, 6)}
    for name in ("fig2-helper-density", "fig4-bias"):
        table = pd.read_csv(tmp_path / f"{name}.csv").pivot(
            index="x", columns="series", values="mean"
        )
        assert (table["Optimal"] >= table.max(axis=1) - 1e-7).all()
    assert 0 < record.metrics["optimal_best_bias_in_db"] < 40
