"""Devices, clusters and checkpoints change where work is done, and never its result."""

import contextlib
import itertools
import json
import os
import re
import subprocess
import sys
import threading
import time
import types
import typing
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import numpy as np
import oracles
import pandas as pd
import pytest
import typer

import termstruct as ts
from termstruct.choices import DynamicModelName
from termstruct.cli import benchmark, benchmark_jobs
from termstruct.cli.doctor import doctor
from termstruct.numerics import stragglers
from termstruct.numerics.rare import when
from termstruct.numerics.stragglers import IN_STEP, while_each
from termstruct.registry import MODELS
from termstruct.runtime import devices, programs
from termstruct.runtime.batched import Batched

RATES = oracles.noisy_rates((0.05, -0.02, 0.02, 2.0), dates=600, tenors=oracles.TENORS[1:9])
QUOTES, FEW = ts.Quotes.from_yields(RATES), ts.Quotes.from_yields(RATES[:30])
LONG = RATES[:200]  # Sampling these takes 25 chunks, so a job can be killed well before its end.


@pytest.fixture
def calls(monkeypatch):
    """Each kernel call that is really run, under the transfer guard."""
    made, run, build = [], Batched.run, programs.build

    def guarded(self, device, args):
        made.append((self, args))
        with jax.transfer_guard("disallow"):
            return run(self, device, args)

    def moving_constants(*args):
        with jax.transfer_guard("allow"), jax.transfer_guard_device_to_host("disallow"):
            return build(*args)

    monkeypatch.setattr(Batched, "run", guarded)
    monkeypatch.setattr(programs, "build", moving_constants)
    return made


def every_job(colombia):
    day = colombia.at("2006-06-13")
    ts.fit(colombia, "svensson", errors="yield", loss="huber").sensitivity([5])
    ts.fit(FEW, "nelson-siegel", stability=0.01)
    members = {"a": ts.Quotes.from_yields(RATES[:3]), "b": ts.Quotes.from_yields(RATES[:3] + 0.01)}
    for model in ("gaussian-process", "dynamic-gaussian-process"):
        ts.fit(members, model)
    for options in ({"method": "ml"}, {"method": "map", "dof": 4}, {"method": "gmm"}):
        ts.fit(FEW, "nelson-siegel", **options)
    ts.fit(FEW, "nelson-siegel", bounds={"beta0": (0.06, 0.07)}, decreasing=True).summary()
    for model in MODELS.keys() - {"first-smoothing-point", "smith-wilson"}:
        with warnings.catch_warnings():  # one curve leaves a short-rate model at its bounds
            warnings.filterwarnings("ignore", "The quotes do not determine every parameter")
            ts.fit(day, model)
    ts.fit(day, ts.DynamicGaussianProcess(smooth=True))
    for model in ("eiopa", "eiopa-2027"):
        ts.fit(ts.example("euro-swaps"), model)
    ts.sample(ts.example("euro-swaps"), "eiopa", priors={"ufr": (0.033, 0.005)})
    ts.fit(colombia, "svensson", errors="yield", loss="huber").bands([5])
    for fit in (ts.fit(day, "kernel-ridge"), ts.fit(day, "gaussian-process")):
        fit.bands([5]), fit.zero("2010-01-01")
    short = ts.simulate(ts.dynamics.Vasicek(0.03, 0.5, 0.04, 0.01), 40, paths=2).short_rate.iloc[0]
    ts.calibrate(short, "vasicek", "bayes", dt=1 / 12)
    ts.calibrate(short, "vasicek", dt=1 / 12)
    monthly = oracles.noisy_rates((0.05, -0.02, 0.02, 2.0), dates=90, tenors=oracles.TENORS[1:9])
    drift = 1e-3 * np.random.default_rng(0).normal(size=(90, 3)).cumsum(axis=0)
    monthly += drift @ np.exp(-np.outer([0, 0.3, 2], monthly.columns))
    history = ts.Quotes.from_yields(monthly.set_axis(pd.date_range("2000", periods=90, freq="ME")))
    with warnings.catch_warnings(action="ignore", category=ts.TermstructWarning):
        ts.fit(FEW, "nelson-siegel").zero([60])
        ts.calibrate(history, "diebold-li")
        ts.calibrate(history, "vasicek").term_premium([5])
        ts.calibrate(history, "adrian-crump-moench", factors=3).term_premium([5])
        ts.calibrate(history).backtest(start=history.dates[-2])
        ts.calibrate(history, "shadow-rate").term_premium([5])
        options = pd.DataFrame(
            {"expiry": [1, 2, 5], "tenor": 5, "normal_vol": [0.009, 0.0085, 0.008]}
        )
        today = ts.NelsonSiegelCurve(0.04, -0.01, 0, 2)
        ts.calibrate(options, "hull-white", curve=today, vol_steps=2).simulate(2).validate()
    for name in ("hjm", "diebold-li"):  # their forecasts revert, and carry errors
        ts.load(Path(__file__).parents[1] / f"released/8e6dbba/calibration-{name}.tsz").forecast(
            [1]
        )
    for method in ("importance", "nuts"):
        ts.sample(day, "nelson-siegel", method=method)


def large_lapack_batches(code):
    """The shapes of the batched LAPACK calls that could deadlock XLA's threads on a CPU."""
    for sizes in re.findall(r"custom_call @lapack.*?: \(tensor<([\dx]+)x", code):
        *batch, rows, columns = map(int, sizes.split("x"))
        if np.prod(batch) > 1 and np.prod(batch) * rows * columns**2 >= 10_000:
            yield *batch, rows, columns


@pytest.mark.slow
def test_every_kernel_lowers_for_cuda_and_runs_under_the_transfer_guard(
    calls, colombia, monkeypatch
):
    batched, compile_ = set(), jax.stages.Lowered.compile

    def inspected(lowered, options):
        batched.update((calls[-1][0].name, *x) for x in large_lapack_batches(lowered.as_text()))
        return compile_(lowered, options)

    monkeypatch.setattr(jax.stages.Lowered, "compile", inspected)
    programs.forget_programs()  # so that the CPU's code for every call is inspected
    every_job(colombia)
    distinct = {(kernel, args[: kernel.static]): args for kernel, args in calls}
    monkeypatch.setattr(stragglers, "_LEAST_BATCH", 1)
    for (kernel, _), args in distinct.items():
        code = jax.export.export(kernel.compiled("gpu"), platforms=["cuda"])(*args).mlir_module()
        assert "callback" not in code
    modules = [module for name, module in sys.modules.items() if name.startswith("termstruct.")]
    known = {x for module in modules for x in vars(module).values() if isinstance(x, Batched)}
    untried = {kernel.name for kernel in known - {kernel for kernel, _ in distinct}}
    assert (batched, untried) == (set(), set())


@pytest.mark.slow
def test_two_devices_give_the_same_as_one(tmp_path):
    RATES[:30].to_pickle(tmp_path / "rates.pkl")
    code = """
import jax, numpy as np, pandas as pd, termstruct as ts
from termstruct.runtime import devices
assert devices.layout(devices.find(None), 8, 0)[0].size == 2
quotes = ts.Quotes.from_yields(pd.read_pickle("rates.pkl"))
short = ts.simulate(ts.dynamics.Vasicek(0.03, 0.5, 0.04, 0.01), 20, paths=64).short_rate.T
jobs = [
    lambda d: ts.fit(quotes, "nelson-siegel", device=d).zero([3, 30]),
    lambda d: ts.simulate(ts.dynamics.CIR(0.03, 0.2, 0.05, 0.08), 2, paths=64, device=d).zero(10),
    lambda d: ts.calibrate(short, "vasicek", dt=1 / 12, device=d).params[["mean"]],
    lambda d: ts.fit(quotes, "mcculloch", device=d).zero([3, 30]),
    lambda d: ts.sample(quotes, "nelson-siegel", device=d).bands([30]),
    lambda d: ts.sample(quotes.at("2020-01-01"), "nelson-siegel", device=d).bands([30]),
]
print(max(np.abs(job(None) - job("cpu:0")).max().max() for job in jobs))
"""
    two = os.environ | {"JAX_NUM_CPU_DEVICES": "2"}
    assert (
        float(subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, env=two)) < 1e-8
    )


@pytest.mark.slow
def test_the_chunk_size_changes_nothing(monkeypatch):
    def results():
        return ts.fit(QUOTES, "nelson-siegel").zero([30]), ts.sample(FEW, "nelson-siegel").bands(
            [30]
        )

    usual = results()
    monkeypatch.setattr(devices, "scale", lambda _: 3)
    for ours, theirs in zip(results(), usual, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-8)


def test_chunks_grow_with_a_gpus_memory():
    def gpus(gib, count):
        return [
            types.SimpleNamespace(platform="gpu", memory_stats=lambda: {"bytes_limit": gib * 2**30})
        ] * count

    assert [devices.scale(gpus(*x)) for x in ((0, 1), (2, 1), (80, 1), (80, 3))] == [1, 8, 64, 192]


@pytest.mark.skipif(jax.default_backend() != "cpu", reason="needs a machine with no GPU")
def test_a_missing_gpu_is_an_error(command):
    for verb in (ts.fit, ts.sample, ts.compare, ts.calibrate):
        with pytest.raises(ts.InputError, match="no GPU"):
            verb(FEW, device="gpu")
    with pytest.raises(ts.InputError, match="The last is cpu:0"):
        ts.fit(FEW, device="cpu:7")
    assert "float64" in command("doctor").stdout


def test_the_doctors_benchmark_fails_on_a_gap_an_error_or_a_missing_rate(monkeypatch, capsys):
    works = {
        "same": lambda size, device: [0.03] * 200 + [np.nan],
        "apart": lambda size, device: [0.03 + 1e-4 * (device is None)],
        "missing": lambda size, device: [0.03] * 200 + [np.nan if device is None else 0.03],
        "refused": lambda size, device: [0.03, np.nan],
        "broken": lambda size, device: 1 / (device is not None),
    }
    jobs = [benchmark_jobs.Job(name, "date", (1, 2, 4), int, x, 0.1) for name, x in works.items()]
    two, pools = jax.local_devices() * 2, [ThreadPoolExecutor(1), ThreadPoolExecutor(1)]
    monkeypatch.setattr(benchmark, "workers", lambda: contextlib.nullcontext(pools))
    monkeypatch.setattr(jax, "local_devices", lambda **_: two)
    for count, status in (1, 0), (5, 1):
        monkeypatch.setattr(benchmark_jobs, "jobs", lambda count=count: jobs[:count])
        with pytest.raises(typer.Exit) as ended:
            doctor(benchmark=True)
        assert ended.value.exit_code == status
    said = capsys.readouterr().out
    assert dict(re.findall(r"\| (\w+) \| 4 dates .*\| (.*) \|", said)) == {
        "same": "ok",
        "apart": "the gap is over 0.1 bp",
        "missing": "a rate is missing",
        "refused": "a rate is missing",
        "broken": "ZeroDivisionError: division by zero",
    }
    assert [row.count("|") for row in said.splitlines() if row.startswith("|")] == [8] * 22
    assert "Of 15 trials, 3 passed and 12 failed." in said


def test_the_doctors_benchmark_reports_what_it_had_checked_when_time_ran_out():
    ended = threading.Event()
    works = {"quick": lambda size, device: [0.03], "endless": lambda size, device: ended.wait()}
    jobs = [benchmark_jobs.Job(name, "date", (1, 2, 4), int, x, 0.1) for name, x in works.items()]
    found = benchmark.trials(jobs, [ThreadPoolExecutor(1)], 2)
    first = next(found)
    ended.set()
    assert (first.job.name, first.gap, first.seconds, first.failure) == ("quick", 0, (), "")
    with pytest.raises(TimeoutError, match=r"^endless$"):
        next(found)


@pytest.mark.slow
def test_the_doctors_benchmark_times_sound_fits(monkeypatch):
    fits, fit = [], ts.fit
    monkeypatch.setattr(ts, "fit", lambda *x, **y: fits.append(fit(*x, **y)) or fits[-1])
    jobs = {job.name: job for job in benchmark_jobs.jobs()}
    for name in "svensson", "svensson, bonds", "kernel-ridge, bonds", "nelson-siegel, ml":
        jobs[f"fit {name}"].work(jobs[f"fit {name}"].data(8), device=None)
    assert [x.stats.rmse_bp.between(0.3, 5).all() for x in fits] == [True] * 4


def test_the_doctors_benchmark_has_every_model():
    named = {word for job in benchmark_jobs.jobs() for word in job.name.replace(",", "").split()}
    assert {*MODELS, *typing.get_args(DynamicModelName)} <= named


@pytest.mark.slow
def test_the_doctors_benchmark_stops_at_its_limit_on_two_devices():
    line = [sys.executable, "-m", "termstruct", "doctor", "--benchmark", "--minutes", "0.1"]
    two = os.environ | {"JAX_NUM_CPU_DEVICES": "2"}
    done = subprocess.run(line, env=two, capture_output=True, text=True)
    assert done.returncode == 1
    assert re.search(r"(?s)Time ran out during fit .*and 0 failed", done.stdout)


@pytest.mark.slow
def test_the_doctors_benchmark_goes_on_after_a_process_dies():
    fatal = benchmark_jobs.Job("fatal", "date", (1, 2, 4), os._exit, print, 0.1)
    with benchmark.workers() as pools:
        found = itertools.islice(benchmark.trials([fatal], pools, 100), 2)
        assert [(x.size, x.failure) for x in found] == [(n, "its process died") for n in (1, 2)]


def test_a_rare_branch_runs_only_if_one_of_the_batch_needs_it():
    ran = []

    def root(x):
        return when(x < 0, lambda: jax.debug.callback(lambda: ran.append(1)) or -x, x)

    assert (jax.vmap(root)(np.array([1.0, 2])).tolist(), ran) == ([1, 2], [])
    assert (jax.vmap(root)(np.array([1.0, -2])).tolist(), ran) == ([1, 2], [1])
    # In a loop of one turn, XLA would move the work out, and always do it.
    assert "stablehlo.case" in jax.jit(jax.vmap(root)).lower(np.ones(2)).as_text()


@pytest.mark.parametrize("shape", [(131,), (128, 3)])
def test_a_loop_over_a_large_batch_has_the_usual_results_and_derivatives(shape):
    limits = np.random.default_rng(0).integers(0, 4, shape)
    limits[[5, 77]] = 9

    def total(limit, stride):
        return while_each(lambda s: s[0] < limit, lambda s: (s[0] + 1, s[1] + stride), (0, 0.0))[1]

    def with_slope(limit):
        return total(limit, 0.5), jax.jacfwd(total, 1)(limit, 0.5)

    inner = with_slope if len(shape) == 1 else jax.vmap(with_slope)
    sums, slopes = jax.jit(jax.vmap(inner, axis_name=IN_STEP))(limits)
    assert (sums.tolist(), slopes.tolist()) == ((limits / 2).tolist(), limits.tolist())


def test_only_an_eighth_of_a_large_batch_waits_for_the_slowest():
    limits, sizes = np.r_[np.full(127, 2), 9], []

    def noted(turns):
        sizes.append(turns.size)
        return turns

    def step(turns):
        return jax.pure_callback(noted, jax.typeof(turns), turns, vmap_method="broadcast_all") + 1

    count = jax.vmap(lambda limit: while_each(lambda n: n < limit, step, 0), axis_name=IN_STEP)
    assert (count(limits).tolist(), sizes) == (limits.tolist(), [128] * 2 + [16] * 7)


@pytest.mark.slow
def test_a_gpus_program_for_a_large_chunk_agrees_with_the_cpus(calls):
    """This search calls no LAPACK, so a CPU can safely run it in step."""
    ts.fit(ts.Quotes.from_yields(RATES[:256]), "nelson-siegel", loss="huber")
    kernel, args = next(call for call in calls if call[0].__name__ == "search")
    program = kernel.compiled("gpu").lower(*args)
    assert "argsort" in program.as_text(debug_info=True)
    found = program.compile()(*args[kernel.static :])
    np.testing.assert_allclose(found.betas, kernel(*args).betas, rtol=1e-4, atol=1e-7)


def test_a_checkpoint_resumes_its_own_job_alone(calls, tmp_path):
    rates = pd.concat([RATES, RATES + 1e-3], ignore_index=True)
    five_chunks = ts.Quotes.from_yields(rates)
    first = ts.fit(five_chunks, "nelson-siegel", checkpoint=tmp_path)
    lost, damaged, *kept = sorted(tmp_path.glob("*.npz"))
    lost.unlink()
    damaged.write_bytes(damaged.read_bytes()[:100])
    calls.clear()
    assert ts.fit(five_chunks, "nelson-siegel", checkpoint=tmp_path).params.equals(first.params)
    assert (sum(not kernel.local for kernel, _ in calls), len(kept)) == (2, 3)
    with pytest.raises(ts.InputError, match="its options changed"):
        ts.fit(five_chunks, "nelson-siegel", weights="bliss", checkpoint=tmp_path)
    with pytest.raises(ts.InputError, match="its input changed"):
        ts.fit(ts.Quotes.from_yields(rates + 1e-9), "nelson-siegel", checkpoint=tmp_path)


@pytest.mark.slow
def test_a_killed_command_resumes_to_the_same_output(command, tmp_path):
    (100 * LONG).rename(columns="{:g}Y".format).to_csv(tmp_path / "rates.csv", index_label="date")
    job = ["bands", "rates.csv", "--model", "nelson-siegel", "--to", "12"]
    process = subprocess.Popen(
        [sys.executable, "-m", "termstruct", *job, "--checkpoint", "kept"], cwd=tmp_path
    )
    while process.poll() is None and len(list(tmp_path.glob("kept/[0-9a-f]*.npz"))) < 10:
        time.sleep(0.01)
    process.kill()
    assert process.wait() == -9
    command(*job, "--checkpoint", "kept", "--out", "resumed")
    command(*job, "--out", "whole")
    assert (tmp_path / "resumed/bands.csv").read_text() == (
        tmp_path / "whole/bands.csv"
    ).read_text()


@pytest.mark.slow
def test_a_cluster_gives_the_same_even_if_a_worker_is_killed(tmp_path):
    from distributed import Client, LocalCluster

    local = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": None}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster,
        Client(cluster) as client,
    ):
        for model in ("nelson-siegel", "mcculloch"):
            pd.testing.assert_frame_equal(
                ts.fit(FEW, model, executor=client).zero([9]), ts.fit(FEW, model).zero([9])
            )
        victim, finished, killed = next(iter(client.run(os.getpid).values())), threading.Event(), []

        def kill_midway():
            while not finished.wait(0.01) and not killed:
                if len(list(tmp_path.glob("*.npz"))) > 10:
                    os.kill(victim, 9)
                    killed.append(victim)

        threading.Thread(target=kill_midway, daemon=True).start()
        quotes = ts.Quotes.from_yields(LONG)
        remote = ts.sample(quotes, "nelson-siegel", executor=client, checkpoint=tmp_path)
        finished.set()
    assert killed
    assert remote.bands([30]).equals(ts.sample(quotes, "nelson-siegel").bands([30]))


def test_a_checkpoint_of_another_version_is_refused_for_that_reason(tmp_path):
    job = {"input": "a", "options": "b", "version of termstruct": "0.1.0"}
    (tmp_path / "termstruct-job.json").write_text(json.dumps(job))
    with pytest.raises(ts.InputError, match="job: its version of termstruct changed"):
        ts.fit(FEW, "bootstrap", checkpoint=tmp_path)


@pytest.mark.slow
def test_a_checkpoint_takes_numpyro_priors(tmp_path):
    from numpyro.distributions import Normal

    short = ts.simulate(ts.dynamics.Vasicek(0.03, 0.5, 0.04, 0.01), 40, paths=2).short_rate.iloc[0]
    options = {"dt": 1 / 12, "checkpoint": tmp_path, "priors": {"mean": Normal(0.04, 1e-4)}}
    found = ts.calibrate(short, "vasicek", "bayes", **options).std_errors["mean"]
    assert found == pytest.approx(1e-4, rel=0.1)
