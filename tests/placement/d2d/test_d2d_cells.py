"""Virtual clusters, the caching tables, replacement and blocking."""

import numpy as np
import pytest

from cellcache.placement.d2d.cell import Answer, Channel, DeviceStore
from cellcache.placement.d2d.clusters import VirtualClusters
from cellcache.placement.d2d.schemes import new_cell
from cellcache.placement.settings import D2DSettings

FALLING = [6, 5, 4, 3, 2, 1]


def cell_of(positions, capacity=1, size=(1,) * 6, **settings):
    cell = new_cell(D2DSettings(**settings), size, FALLING)
    cell.populate(dict(enumerate(positions)), capacity)
    return cell


def ask(cell, *requests):
    return [cell.request(device, item, now, 0.5) for now, (device, item) in enumerate(requests)]


def clusters_by_definition(position, threshold):
    left, clusters = list(range(len(position))), []
    while left:
        cluster = [left.pop(0)]
        while left:
            mean = np.abs(position[left, None] - position[cluster]).mean(axis=1)
            if mean.min() >= threshold:
                break
            cluster.append(left.pop(mean.argmin()))
        clusters.append(cluster)
    return clusters


@pytest.mark.parametrize("seed", range(5))
def test_clusters_grow_by_least_mean_distance(seed):
    position = np.random.default_rng(seed).uniform(-40, 40, (120, 2)) @ [1, 1j]
    clusters = VirtualClusters(10)
    clusters.form(dict(enumerate(position)))
    assert list(clusters.members.values()) == clusters_by_definition(position, 10)


def test_a_newcomer_joins_the_closest_cluster_strictly_under_the_threshold():
    clusters = VirtualClusters(10)
    for device, position in enumerate([0, 10, 6, 40]):
        clusters.join(device, complex(position))
    assert list(clusters.members.values()) == [[0], [1, 2], [3]]


def test_a_cluster_splits_when_its_middle_leaves():
    cell = cell_of([0, -6, 6])
    assert ask(cell, (1, 0), (2, 0)) == [Answer.ABSENT, Answer.D2D]
    cell.leave(0)
    assert cell.request(2, 0, 9, 1) == Answer.ABSENT


def test_members_serve_each_other_and_keep_no_second_copy():
    cell = cell_of([0, 5, 100])
    answers = ask(cell, (0, 0), (1, 0), (2, 0), (0, 0))
    assert answers == [Answer.ABSENT, Answer.D2D, Answer.ABSENT, Answer.OWN]
    assert [list(store.items) for store in cell.stores.values()] == [[0], [], [0]]
    assert cell.cellular_share(np.arange(2)).tolist() == [0, 1]


def test_only_less_popular_items_make_way():
    cell = cell_of([0], capacity=3, size=(4, 1, 2, 1, 1, 1))
    ask(cell, (0, 4), (0, 3), (0, 1), (0, 5), (0, 0))
    assert set(cell.stores[0].items) == {1, 3, 4}
    ask(cell, (0, 2))
    assert set(cell.stores[0].items) == {1, 2}


def test_unclustered_devices_look_as_far_as_their_range():
    cell = cell_of([0, 25, 60], scheme="unclustered", range_m=30)
    assert ask(cell, (0, 0), (1, 0), (2, 0)) == [Answer.ABSENT, Answer.D2D, Answer.ABSENT]
    assert [list(store.items) for store in cell.stores.values()] == [[0], [], [0]]


def test_lwcc_devices_keep_their_own_group():
    cell = cell_of([0, 50, 100], capacity=6, scheme="lwcc", lwcc_groups=2)
    ask(cell, *((device, item) for device in range(3) for item in range(4)))
    assert [list(store.items) for store in cell.stores.values()] == [[0, 2], [1, 3], [0, 2]]


@pytest.mark.parametrize(
    ("sender", "receiver", "now", "free"),
    [
        (29, 30, 0, False),
        (31, 32, 0, True),
        (100, 40, 0, False),
        (29, 30, 1, True),
        (0, 1j, 0, False),
    ],
)
def test_a_link_silences_twice_its_length_while_it_lasts(sender, receiver, now, free):
    channel = Channel()
    assert channel.connect(0, 10, 0, seconds=1)
    assert channel.connect(sender, receiver, now, seconds=1) == free


@pytest.mark.parametrize("scheme", ["clustered", "unclustered", "lwcc"])
def test_the_tables_stay_true_as_devices_come_and_go(scheme):
    rng = np.random.default_rng(0)
    size = rng.integers(1, 4, 15).tolist()
    cell = new_cell(D2DSettings(scheme=scheme), size, rng.random(15))
    stores = [DeviceStore(5) for _ in range(25)]
    for now, (device, item) in enumerate(rng.integers((25, 15), size=(1500, 2)).tolist()):
        if device not in cell.stores:
            cell.join(device, complex(*rng.uniform(0, 30, 2)), stores[device])
        elif rng.random() < 0.15:
            cell.leave(device)
        else:
            peers = list(cell.stores)
            if scheme == "clustered":
                peers = cell.clusters.members[cell.clusters.cluster_of[device]]
            near = any(item in stores[peer].items for peer in peers)
            assert (cell.request(device, item, now, 0.5) >= Answer.D2D) == near
        assert sum(size[item] for item in stores[device].items) <= 5
        if scheme == "clustered":
            covered = np.zeros(15)
            for members in cell.clusters.members.values():
                held = [item for member in members for item in stores[member].items]
                assert len(held) == len(set(held))
                covered[held] += len(members)
            expected = 1 - covered / max(len(cell.stores), 1)
            assert np.allclose(cell.cellular_share(np.arange(15)), expected)
