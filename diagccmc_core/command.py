"""The `diagccmc` command."""

from __future__ import annotations

import argparse
import io
import json
import sys
from collections.abc import Sequence
from dataclasses import fields
from importlib import import_module
from importlib.metadata import version
from pathlib import Path
from typing import Any

from .errors import ConvergenceError, InputError
from .machine.memory import plain_memory_errors
from .problem.hamiltonian import Hamiltonian
from .problem.method import Method
from .problem.options import Options
from .readers.fcidump import read_fcidump
from .results.result import Result
from .run.checkpoint import load, saved_runs
from .run.forecasting import forecast
from .run.solver import solve
from .team import Team, current_team

DONE, NO_SOLUTION, BAD_INPUT, OUT_OF_TIME, INTERRUPTED = 0, 1, 2, 3, 130
_EPILOG = """\
examples:
  diagccmc run FCIDUMP --method ccsdt --target-error 1e-4 --json
  diagccmc run FCIDUMP --method ccsdtq --frozen-core 2 --threads 8 --checkpoint saved
  diagccmc forecast FCIDUMP --method ccsdtq --threads 8
  diagccmc show saved --plot run.png

exit codes:
  0    the target error was reached, or the steps asked for were taken
  1    the equations have no solution that could be found
  2    a bad flag or file, or too little memory
  3    --max-time ran out first; the result so far is still printed
  130  interrupted
"""
_OPTIONS = [option for option in fields(Options) if option.name != "localize"]


def main(words: Sequence[str] | None = None) -> int:
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.errors == "strict":
        sys.stdout.reconfigure(errors="backslashreplace")  # a path need not fit the locale
    arguments, team = (
        _parser().parse_args(_joined(sys.argv[1:] if words is None else words)),
        Team(),
    )
    try:
        team = current_team()
        with team.failing_together(), plain_memory_errors():
            if getattr(arguments, "plot", None):
                _check_plot(Path(arguments.plot))
            code: int = arguments.action(arguments, team)
            return code
    except (InputError, ConvergenceError) as error:
        if team.leads:
            print(f"diagccmc: {error}", file=sys.stderr)
        return BAD_INPUT if isinstance(error, InputError) else NO_SOLUTION
    except KeyboardInterrupt:
        print("diagccmc: interrupted", file=sys.stderr)
        return INTERRUPTED


def _joined(words: Sequence[str]) -> list[str]:
    """argparse would take a value such as -5.2E+01 for a flag."""
    rest = iter(words)
    return [f"{word}={next(rest, '')}" if word == "--core-energy" else word for word in rest]


def _job(arguments: argparse.Namespace, team: Team) -> tuple[Hamiltonian, dict[str, Any]]:
    settings = {option.name: getattr(arguments, option.name) for option in _OPTIONS}
    # A typo should not have to wait for a large file.
    Options.parse(settings)
    Method.parse(arguments.method)
    hamiltonian = team.on_leader(
        lambda: read_fcidump(
            arguments.fcidump,
            frozen_core=arguments.frozen_core,
            frozen_virtuals=arguments.frozen_virtuals,
            occupied=arguments.occupied,
            occupied_beta=arguments.occupied_beta,
            core_energy=arguments.core_energy,
        )
    )
    return hamiltonian, settings


def _forecast(arguments: argparse.Namespace, team: Team) -> int:
    hamiltonian, settings = _job(arguments, team)
    ways = forecast(hamiltonian, arguments.method, **settings)
    if team.leads:
        print(json.dumps([x.to_dict() for x in ways], indent=2) if arguments.json else ways)
    return DONE


def _run(arguments: argparse.Namespace, team: Team) -> int:
    hamiltonian, settings = _job(arguments, team)
    options = Options.parse(settings)
    output = sys.stderr if arguments.json else sys.stdout
    result = solve(hamiltonian, arguments.method, output=output, **settings)
    if team.leads:
        _deliver(result, arguments)
    done = result.converged or (options.steps and result.steps >= options.steps)
    return DONE if done else OUT_OF_TIME


def _show(arguments: argparse.Namespace, team: Team) -> int:
    if arguments.json or arguments.plot:
        result = load(arguments.checkpoint)
        if not arguments.json:
            print(result)
        _deliver(result, arguments)
    else:
        for path in saved_runs(Path(arguments.checkpoint)):
            print(f"{path}\n{load(path)}")
    return DONE


def _deliver(result: Result, arguments: argparse.Namespace) -> None:
    if arguments.json:
        print(json.dumps(result.to_dict(), indent=2, allow_nan=False), flush=True)
    if arguments.plot:
        try:
            result.plot().savefig(arguments.plot)
        except (OSError, ValueError) as error:
            raise InputError(f"cannot write the plot: {error}") from None


def _check_plot(path: Path) -> None:
    """Before the run, and not hours later."""
    formats = import_module(".results.plots", __package__).Figure().canvas.get_supported_filetypes()
    if path.suffix[1:].lower() not in formats or not path.parent.is_dir():
        raise InputError(f"--plot {path} must be a .png, .pdf or .svg in a folder that exists.")


def _orbitals(text: str) -> list[int]:
    numbers: list[int] = []
    for part in text.replace(",", " ").split():
        ends = part.split("-")
        if len(ends) > 2 or not all(end.isdecimal() and len(end) < 5 for end in ends):
            raise argparse.ArgumentTypeError(f"{text!r} is not a list such as 1-4,7")
        numbers += range(int(ends[0]), int(ends[-1]) + 1)
    return numbers


def _parser() -> argparse.ArgumentParser:
    layout = argparse.RawDescriptionHelpFormatter
    parser = argparse.ArgumentParser(
        prog="diagccmc",
        description="Coupled cluster energies at any truncation level, by Monte Carlo.",
        epilog=_EPILOG,
        formatter_class=layout,
    )
    parser.add_argument("--version", action="version", version=f"diagccmc {version('diagccmc')}")
    commands = parser.add_subparsers(required=True, metavar="{run,forecast,show}")

    def command(name: str, purpose: str) -> argparse.ArgumentParser:
        # Without abbreviations, a later flag can break no script.
        return commands.add_parser(
            name,
            help=purpose,
            description=purpose,
            epilog=_EPILOG,
            formatter_class=layout,
            allow_abbrev=False,
        )

    run = command("run", "compute an energy from the integrals in a FCIDUMP file")
    ahead = command("forecast", "give the time and memory of each way to run that")
    show = command("show", "show a saved run, finished or still running")
    show.add_argument("checkpoint", metavar="PATH", help="a checkpoint folder, or a file in one")
    for each in run, ahead:
        _add_job_flags(each)
    for each, action in (run, _run), (ahead, _forecast), (show, _show):
        each.set_defaults(action=action)
        each.add_argument("--json", action="store_true", help="put only JSON on standard output")
    for each in run, show:
        each.add_argument("--plot", metavar="FILE", help="draw the run into a .png, .pdf or .svg")
    return parser


def _add_job_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("fcidump", metavar="FCIDUMP", help="the file; it may be gzipped")
    parser.add_argument("--method", required=True, help="ccsd, ccsdt, ccsdtq, ... or 'cc(N)'")
    purpose = "the core energy in hartree, for a file that has no line with indices 0 0 0 0"
    parser.add_argument("--core-energy", type=float, metavar="X", help=purpose)
    _add_orbital_flags(parser.add_argument_group("orbitals"))
    group = parser.add_argument_group("options (automatic, unless a default is shown)")
    for option in _OPTIONS:
        default = "" if option.default is None else f" (default {option.default})"
        flag, kind = "--" + option.name.replace("_", "-"), option.metadata["kind"]
        group.add_argument(flag, metavar=kind.placeholder, help=option.metadata["help"] + default)


def _add_orbital_flags(group: argparse._ArgumentGroup) -> None:
    for flag, end in ("--frozen-core", "lowest"), ("--frozen-virtuals", "highest"):
        purpose = f"leave the N {end} orbitals uncorrelated"
        group.add_argument(flag, type=int, default=0, metavar="N", help=purpose)
    for flag, purpose in (
        ("--occupied", "the occupied orbitals, as in 1-4,7 (default: found from the integrals)"),
        ("--occupied-beta", "those of the beta electrons, where they differ"),
    ):
        group.add_argument(flag, type=_orbitals, metavar="LIST", help=purpose)
