"""The macro cells of a run, each with its strategy and its picture of the caches."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from cellcache.arrays import Bools, Ints
from cellcache.datasets.labels import positions, texts, whole
from cellcache.datasets.readers.rows import HIT, NO_RESULT
from cellcache.datasets.regions import regions_of
from cellcache.datasets.trace import Trace
from cellcache.evaluation.metrics.freshness import History, with_origin_use
from cellcache.evaluation.metrics.sums import Fills
from cellcache.evaluation.replay.regions import own_choices, own_contents
from cellcache.evaluation.replay.stock import StockCaches
from cellcache.evaluation.replay.strategy import Choices
from cellcache.evaluation.simulation import cover_bytes
from cellcache.pipeline.deploy.account import Step
from cellcache.pipeline.deploy.files import replacing
from cellcache.pipeline.params import Params
from cellcache.pipeline.runs.folder import RunFolder
from cellcache.pipeline.runs.learned import note_lifetimes
from cellcache.pipeline.runs.next_plan import read_standing
from cellcache.pipeline.serve.dispatch import Dispatcher
from cellcache.pipeline.serve.driver import Decisions, Deployment, Driver
from cellcache.pipeline.serve.intake import Arrivals
from cellcache.pipeline.serve.journal import reading_state
from cellcache.pipeline.serve.learning import Forecast
from cellcache.pipeline.serve.metrics import Metrics
from cellcache.pipeline.serve.picture import Picture
from cellcache.placement.contents import Contents, Listing
from cellcache.placement.network import ORIGIN


@dataclass
class _Cell:
    driver: Driver
    picture: Picture
    stock: StockCaches | None = None
    """In a dry run, the same caches under their own policy."""
    history: History | None = None
    """Of those caches."""


class MacroCells:
    def __init__(
        self,
        run: RunFolder,
        name: str,
        params: Params,
        trace: Trace,
        first: Forecast,
        held_file: Path,
        dispatcher: Dispatcher | None,
        metrics: Metrics,
    ) -> None:
        """They start from `held_file` if an earlier process wrote it, or from the run's plan."""
        self._metrics, self._dispatcher, self._held_file = metrics, dispatcher, held_file
        self._run = run
        self._unnoted: dict[str, float] = {}
        capacity, choices = run.capacity(), run.outcome(name).record.choices
        is_loaded = held_file.exists()
        held = _read_held(held_file, trace) if is_loaded else read_standing(run.path, trace)
        parts: list[tuple[Trace, Ints, float, Choices, Contents]]
        parts = [(trace, np.arange(len(capacity)), 1.0, choices, held)]
        if trace.parents:
            parts = [
                (
                    x.trace(),
                    x.stations,
                    x.share,
                    own_choices(x.name, choices),
                    own_contents(x, held),
                )
                for x in regions_of(trace)
            ]
        self._cells = []
        self._cell_of, self._own_station = np.zeros((2, len(capacity)), np.int32)
        for number, (past, stations, share, own, contents) in enumerate(parts):
            deployment = Deployment(name, params, own, capacity[stations], number, stations, share)
            driver = Driver(deployment, replace(past, setup=trace.setup), contents, first)
            self._cells.append(_Cell(driver, Picture(driver, dispatcher, metrics, is_loaded)))
            self._cell_of[stations], self._own_station[stations] = number, np.arange(len(stations))
        self.strategy = self._cells[0].driver.strategy
        self.cover_bytes = cover_bytes(self.strategy, capacity)

    def decide(self, forecast: Forecast) -> list[Decisions]:
        for cell in self._cells:
            self._make_room(cell, len(forecast.ids))
        return [cell.driver.plan(forecast) for cell in self._cells]

    def carry_out(self, decisions: list[Decisions]) -> None:
        for cell, own in zip(self._cells, decisions, strict=True):
            self._metrics.add("promised_origin_bytes", own.filled_bytes)
            cell.picture.after_plan(own)
        self._metrics.add("plans")

    def listed(self) -> list[Step]:
        steps = []
        for driver in (cell.driver for cell in self._cells):
            listed, window = (
                Listing.from_contents(driver.strategy.standing()).listed(),
                driver.window,
            )
            names = window.trace.stations
            copies = zip(listed.station.tolist(), listed.item.tolist(), strict=True)
            steps += [
                Step(names[at], window.ids[x], "admit", int(window.size[x])) for at, x in copies
            ]
        return steps

    def observe(self, arrivals: Arrivals, slot: Ints) -> Bools:
        """Returns whether the strategy had each request's item in the cache that was asked."""
        self.take_in_lifetimes()
        promised, cell_of = np.zeros(len(slot), bool), self._cell_of[arrivals.station]
        for number in np.unique(cell_of):
            cell, rows = self._cells[number], np.flatnonzero(cell_of == number)
            own = arrivals if len(rows) == len(slot) else arrivals[rows]
            self._make_room(cell, len(rows))
            if not self._dispatcher and not cell.stock:
                past = cell.driver.window.trace
                cell.stock = StockCaches(cell.driver.strategy.scenario, past)
                cell.history = History(len(past.catalog), float(past.time[-1:].sum()))
            decisions = cell.driver.observe(own.rows, self._own_station[own.station], slot[rows])
            cell.picture.after_requests(decisions, own.rows.result, own.logged_at)
            self._count(cell, own, decisions)
            promised[rows] = decisions.promised
        return promised

    def take_in_lifetimes(self) -> None:
        """What our own fetches have shown goes to the strategies, and to the run's next update."""
        learned = self._dispatcher.take_learned() if self._dispatcher else {}
        self._unnoted.update(learned)
        for window in (cell.driver.window for cell in self._cells if learned):
            known = {
                code: x for name, x in learned.items() if (code := window.code_of(name)) is not None
            }
            window.learn(np.array(list(known), np.int64), np.array(list(known.values())))

    def note_lifetimes(self) -> None:
        self.take_in_lifetimes()
        note_lifetimes(self._run.path, self._unnoted)
        self._unnoted = {}

    def _make_room(self, cell: _Cell, count: int) -> None:
        if not cell.driver.window.has_room(count):
            cell.picture.renew()
            cell.stock = None

    def _count(self, cell: _Cell, arrivals: Arrivals, decisions: Decisions) -> None:
        rows, add, size = arrivals.rows, self._metrics.add, cell.driver.window.size[decisions.item]
        size = size if rows.part is None else np.where(rows.part < 0, size, rows.part)
        # What a client took in fact, so that breaking off large downloads earns no budget.
        taken = (
            size
            if rows.size is None
            else np.where(rows.size < 0, size, np.minimum(rows.size, size))
        )
        if self._dispatcher:
            self._dispatcher.earn(float(taken.sum()))
        add("requests", len(rows))
        add("requested_bytes", float(size.sum()))
        add("promised_hits", np.count_nonzero(decisions.promised))
        fetched = size[~decisions.is_hit] if decisions.fetched is None else decisions.fetched
        add("promised_origin_bytes", float(fetched.sum()) + decisions.filled_bytes)
        if rows.hit is not None:
            add("logged_requests", np.count_nonzero(rows.hit != NO_RESULT))
            add("logged_hits", np.count_nonzero(rows.hit == HIT))
        if cell.stock:
            past, network = cell.driver.window.trace, cell.driver.strategy.scenario.network
            served = cell.stock.serve(past, None)
            cell.stock.take_changes()
            fetched = size[served.source == ORIGIN]
            if past.catalog.expiry:
                served, _ = with_origin_use(
                    past, network, served, Fills.none(), history=cell.history
                )
                fetched = served.origin.fetched if served.origin else fetched
            add("stock_hits", np.count_nonzero(served.source == decisions.station))
            add("stock_origin_bytes", float(fetched.sum()))

    def save(self) -> None:
        """What the strategies hold, for the next process."""
        tables = []
        for driver in (cell.driver for cell in self._cells):
            held = driver.strategy.standing()
            ids = texts([driver.window.ids[code] for code in held.item.tolist()])
            station = driver.deployment.stations[held.station]
            tables.append(pa.table(vars(held) | {"item": ids, "station": station}))
        with replacing(self._held_file) as file:
            pq.write_table(pa.concat_tables(tables), file)


def _read_held(path: Path, trace: Trace) -> Contents:
    with reading_state(path) as file:
        table = pq.ParquetFile(file).read()
    columns = {name: np.array(table[name]) for name in table.column_names if name != "item"}
    columns["item"] = positions(whole(table["item"]), trace.catalog.ids)
    held = Listing(**columns) if "action" in columns else Contents(**columns)
    return held.part(held.item >= 0)
