"""A whole run: set up, step until the error is small enough, and conclude."""

from __future__ import annotations

import secrets
import time
from dataclasses import replace

import numpy as np
from threadpoolctl import threadpool_limits

from . import kernel, tuning
from .amplitudes import Amplitudes
from .cluster import Cluster
from .conclusion import Heading, exact_result, sampled_result
from .control import Controller, Plan
from .errors import ConvergenceError, InputError, Runaway
from .hamiltonian import Hamiltonian
from .lines import Lines
from .methods import method_name
from .options import Options
from .propagation import Propagator
from .report import Report, Write
from .result import Result
from .semistochastic.start import SinglesAndDoubles
from .sizes import dense_flops
from .trace import Trace, record_type

CCSD_TOLERANCE = 1e-9
# Below this BLAS gains nothing from threads, and its idle ones would compete with the kernel's.
THREADED_BLAS_FLOPS = 2e10


def run(hamiltonian: Hamiltonian, level: int, options: Options, write: Write | None = None) -> Result:
    """Solve the coupled cluster equations truncated at `level`; `write` receives the report."""
    started = time.monotonic()
    seed = secrets.randbits(32) if options.seed is None else options.seed
    options = tuning.settle_semistochastic(hamiltonian, replace(options, seed=seed))
    heading = Heading(method_name(level), hamiltonian.reference_energy, seed)
    level = min(level, hamiltonian.max_rank)
    if level > kernel.MAX_RANK:
        raise InputError(f"this system has excitations of rank {level}; the limit is {kernel.MAX_RANK}.")
    report = Report(write)
    report.problem(heading.method, hamiltonian, options)
    blas_threads = options.threads if dense_flops(hamiltonian) > THREADED_BLAS_FLOPS else 1
    with threadpool_limits(blas_threads, user_api="blas"):
        if level == 0:
            cluster = Cluster.of(hamiltonian, [Amplitudes.reference(Lines(hamiltonian).width)], False)
            result = exact_result(heading, Trace.empty(0).rows, cluster, "There is nothing to correlate.")
        elif level <= 2 and options.semistochastic:
            result = _converge(hamiltonian, level, heading)
        else:
            result = _sample(hamiltonian, level, options, heading, report, started)
    report.result(result)
    return result


def _sample(
    hamiltonian: Hamiltonian,
    level: int,
    options: Options,
    heading: Heading,
    report: Report,
    started: float,
) -> Result:
    propagator = Propagator(hamiltonian, level, options)
    plan = Plan(tuning.first_parameters(level, options, propagator.space.diagonal))
    trace = Trace.empty(level)
    control = Controller(options, plan, trace)
    report.parameters(plan.parameters)
    state = None
    while True:
        # Each step has its own stream, so a run can be taken up at any step.
        rng = np.random.default_rng([heading.seed, len(trace), plan.recoveries])
        try:
            state = state or propagator.start(plan.parameters, rng)
            state, measurement = propagator.step(state, plan.parameters, rng, control.max_attempts())
            trace.append(measurement)
            control.check(propagator.norms(state))
            control.review()
        except Runaway as cause:
            control.recover(str(cause))
            state = None
        seconds = time.monotonic() - started
        report.step(control, seconds)
        finished = len(trace) >= options.steps if options.steps else control.converged
        if finished or seconds >= (options.max_time or np.inf):
            if state is None:
                raise ConvergenceError(f"no steps were left to recover. {plan.notes[-1]}", len(trace))
            if len(control.stage):
                break
    cluster = Cluster.of(hamiltonian, propagator.amplitudes(state), propagator.space.spin_flip)
    return sampled_result(heading, trace.rows, plan.stage_start, plan.notes, options.target_error, cluster)


def _converge(hamiltonian: Hamiltonian, level: int, heading: Heading) -> Result:
    equations = SinglesAndDoubles(hamiltonian)
    vector, energies, converged = equations.solve(level, CCSD_TOLERANCE)
    if not converged:
        advice = "If a bond is broken, try a UHF reference or a higher level."
        raise ConvergenceError(f"the {heading.method} equations did not converge. {advice}", len(energies))
    amplitudes = [Amplitudes.reference(Lines(hamiltonian).width), *equations.layout.to_amplitudes(vector)]
    rows = np.zeros(len(energies), record_type(level))
    rows["energy"] = rows["projected_energy"] = energies
    rows["stochastic_energy"] = np.nan
    rows["n_states"] = [each.size for each in amplitudes[1 : level + 1]]
    cluster = Cluster.of(hamiltonian, amplitudes[: level + 1], hamiltonian.closed_shell)
    note = "Every diagram was evaluated exactly, so the equations were converged and nothing was sampled."
    return exact_result(heading, rows, cluster, note)
