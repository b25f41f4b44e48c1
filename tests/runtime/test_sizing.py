"""Chunks fit the job, and all those in flight fit the device."""

import concurrent.futures
import threading
import time
import types

import jax
import numpy as np
import oracles
import pandas as pd
import pytest
import simulated_bonds
from hypothesis import given
from hypothesis import strategies as st

import termstruct as ts
from termstruct.market.quotes import arrays_of
from termstruct.runtime import devices, programs
from termstruct.runtime.batched import Batched
from termstruct.runtime.driver import Chunk, Driver, PerQuote, chunk_length
from termstruct.runtime.execution import current, running
from termstruct.runtime.threads import map_threads, scan_threads

CARD = 24 * 2**30
SCALE = devices.scale(
    [types.SimpleNamespace(platform="gpu", memory_stats=lambda: {"bytes_limit": CARD})]
)


@given(st.integers(1, 100_000), st.integers(0, 12), st.sampled_from([1, 3, SCALE, 3 * SCALE]))
def test_no_job_is_padded_to_twice_its_dates(dates, doublings, scale):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(devices, "scale", lambda _: scale)
        length = chunk_length(dates, 2**doublings)
    assert dates <= length * -(-dates // length) < 2 * dates
    assert length == 2**doublings * scale or dates <= 2**doublings * scale / 2


def rates(dates):
    return ts.Quotes.from_yields(oracles.noisy_rates((0.02, -0.015, -0.05, 1.5), dates=dates))


@pytest.mark.slow
@pytest.mark.parametrize(
    "job",
    [
        lambda dates: ts.fit(rates(dates), "nelson-siegel", method="ml").stats,
        lambda dates: ts.fit(rates(dates), "nelson-siegel", decreasing=True),
        lambda dates: ts.fit(rates(dates), "kernel-ridge"),
        lambda dates: ts.sample(rates(dates), "nelson-siegel", method="importance"),
    ],
)
def test_on_a_24_gb_card_every_kernel_gets_chunks_that_suit_the_job(monkeypatch, job):
    lengths, run = [], Batched.run

    def spy(kernel, device, args):
        leaves = jax.tree.leaves(args[kernel.static + (kernel.shared or 0) :])
        # Cheap readings of curves have one steady length, so that a history compiles them once.
        if kernel.name.rpartition(".")[2] not in ("_outline", "_extended"):
            lengths.append((kernel.name, max(map(len, leaves))))
        return run(kernel, device, args)

    monkeypatch.setattr(devices, "scale", lambda _: SCALE)
    monkeypatch.setattr(Batched, "run", spy)
    for dates in (1, 20):
        lengths.clear()
        job(dates)
        totals = pd.DataFrame(lengths).groupby(0)[1].sum()
        assert totals.between(1, 2 * dates).all(), totals


def squares(x):
    return x * x


def test_the_calls_in_flight_never_plan_more_than_the_card_has(monkeypatch):
    """Each date pretends to need 1 GB, so a chunk of 32 must be split, and then wait its turn."""
    build, call = programs.build, programs.Program.__call__
    lock, planned, peaks = threading.Lock(), [], []

    def inflated(function, signature):
        size = signature.leaves[0].shape[0] * 2**30
        return build(function, signature)._replace(memory=size)

    def watched(program, leaves):
        with lock:
            planned.append(program.memory)
            peaks.append(sum(planned))
        time.sleep(0.01)
        with lock:
            planned.remove(program.memory)
        return call(program, leaves)

    monkeypatch.setattr(devices, "memory", lambda _: CARD)
    monkeypatch.setattr(programs, "build", inflated)
    monkeypatch.setattr(programs.Program, "__call__", watched)
    kernel, chunks = Batched(squares, static=0), np.arange(256.0).reshape(8, 32)
    with concurrent.futures.ThreadPoolExecutor(8) as pool:
        np.testing.assert_array_equal(list(pool.map(kernel, chunks)), chunks**2)
    assert max(peaks) <= devices.budget(None) < CARD


@pytest.mark.slow
def test_a_real_job_is_split_to_fit_a_small_device_and_gives_the_same(monkeypatch):
    quotes, planned = simulated_bonds.quotes(simulated_bonds.market(20)[0]), []
    call = programs.Program.__call__
    monkeypatch.setattr(
        programs.Program, "__call__", lambda x, leaves: planned.append(x.memory) or call(x, leaves)
    )
    whole, most = ts.fit(quotes, "nelson-siegel").residuals, max(planned)
    planned.clear()
    monkeypatch.setattr(devices, "memory", lambda _: 1.8 * most)
    pd.testing.assert_frame_equal(ts.fit(quotes, "nelson-siegel").residuals, whole, atol=1e-6)
    assert max(planned) <= 0.9 * most


def test_a_chunk_is_split_if_the_device_turns_out_to_be_full(monkeypatch):
    call = programs.Program.__call__

    def crowded(program, leaves):
        if len(leaves[0]) > room:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")
        return call(program, leaves)

    monkeypatch.setattr(programs.Program, "__call__", crowded)
    kernel, room = Batched(squares, static=0), 2
    assert kernel(np.arange(8.0)).tolist() == [x * x for x in range(8)]
    room = 0
    with pytest.raises(jax.errors.JaxRuntimeError):
        kernel(np.arange(8.0))


def test_the_workers_of_one_machine_share_its_memory(monkeypatch):
    monkeypatch.setattr(devices, "memory", lambda _: CARD)
    cluster = types.SimpleNamespace(
        submit=lambda task, **_: types.SimpleNamespace(result=task),
        nthreads=lambda: dict.fromkeys(["tcp://a:1", "tcp://a:2", "tcp://a:3", "tcp://b:1"], 1),
    )
    with running(executor=cluster):
        assert current().on_a_worker(devices.budget, None) == devices.budget(None) / 3 == CARD / 6


def test_a_scan_over_threads_keeps_its_order_and_stops_at_an_error():
    def advance(total, x):
        return [*total, 1 / x], len(total)

    def scan(items):
        return scan_threads(
            lambda x: time.sleep(0.01 * (x % 2)) or x, advance, lambda *x: x, [], items
        )

    assert scan([1, 2, 5, 4]) == ([1, 0.5, 0.2, 0.25], [(1, 1, 0), (2, 2, 1), (5, 5, 2), (4, 4, 3)])
    with pytest.raises(ZeroDivisionError):
        scan([1, 0, *range(1, 20)])


def test_an_array_of_length_one_serves_every_date():
    kernel = Batched(lambda x, y: (x + y, y), static=0)
    total, same = kernel(np.arange(3.0), np.array([10.0]))
    assert (total.tolist(), same.tolist()) == ([10, 11, 12], [10, 10, 10])


def test_a_cluster_gets_work_by_its_threads_and_its_devices():
    card = types.SimpleNamespace(result=lambda: (SCALE, 1))
    cluster = types.SimpleNamespace(submit=lambda *_, **__: card, nthreads=lambda: {"a": 4, "b": 2})
    with running(executor=cluster):
        assert (current().concurrency, chunk_length(10**6, 128)) == (12, 128 * SCALE)
        together = threading.Barrier(12, timeout=60)
        assert sorted(map_threads(lambda _: together.wait(), range(12))) == list(range(12))


@given(st.lists(st.integers(0, 5), min_size=2, max_size=12).filter(any), st.data())
def test_each_quotes_result_comes_back_to_its_row(sizes, data):
    """Dates may be empty or left out, and the quotes may be taken in another order."""
    rates = np.where(np.arange(5) < np.c_[sizes], 0.03, np.nan)
    table = pd.DataFrame(rates, pd.date_range("2020", periods=len(sizes)), np.arange(1.0, 6))
    quotes = arrays_of(ts.Quotes.from_yields(table))
    assert (quotes.dates[quotes.day] == quotes.table.date).all()
    quoted = st.sampled_from(np.unique(quotes.day).tolist())
    days, rows = (
        np.array(data.draw(st.lists(quoted, min_size=1, unique=True))),
        np.arange(sum(sizes)),
    )
    driver = Driver(quotes, data.draw(st.sampled_from([None, np.lexsort((-rows, quotes.day))])))
    found = driver.run(lambda chunk: PerQuote(driver.rows(chunk)[0]), Chunk(days, 0, 8, 0).split(3))
    np.testing.assert_array_equal(found, np.where(np.isin(quotes.day, days), rows, np.nan))
