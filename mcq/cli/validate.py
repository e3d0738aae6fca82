"""mcq validate"""

import sys
from pathlib import Path
from typing import Annotated, Any

import typer

from mcq.cli._app import app
from mcq.cli._shared import Device, Force, use_compile_cache
from mcq.errors import InputError
from mcq.io.files import check_writable


@app.command()
def validate(
    name: Annotated[
        str | None,
        typer.Argument(help="Only the cases whose author, title or model contains this."),
    ] = None,
    device: Device = "auto",
    report: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Write the tables and a figure a case here.")
    ] = None,
    seed: Annotated[int, typer.Option(min=0, help="Any seed should pass.")] = 0,
    list_only: Annotated[bool, typer.Option("--list", help="Only name the cases.")] = False,
    self_test: Annotated[
        bool,
        typer.Option(
            "--self-test", help="Put a 1% error into each model, and check that it is caught."
        ),
    ] = False,
    force: Force = False,
) -> None:
    """Set the simulator against every exact result and published table."""
    from mcq.engine.devices import find
    from mcq.io.terminal import wrapped
    from mcq.validation import report as reporting
    from mcq.validation import run
    from mcq.validation.verdict import PASS

    cases = run.find_cases(name)
    if list_only:
        print("\n".join(wrapped(f"{case.source}: {case.name}", later="  ") for case in cases))
        return
    find(device)
    use_compile_cache()
    if self_test:
        if not any(case.rate for case in cases):
            raise InputError(
                f"no case of {name!r} is marked for it; give a model's kind.", "--self-test"
            )
        missed = 0
        for case, z, caught in run.sensitivity(cases, device, seed):
            print(
                f"{run.kind_of(case):18}{case.rate:22}|z| = {z:<8.1f}{'caught' if caught else 'MISSED'}",
                flush=True,
            )
            missed += not caught
        raise typer.Exit(1 if missed else 0)
    if report is not None:
        try:
            report.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(
                f"cannot create {report} ({error.strerror}); choose another place.", "--report"
            ) from None
        for path in (
            report / "validation.csv",
            report / "validation.txt",
            *(reporting.figure_path(report, case) for case in cases),
        ):
            check_writable(path, "--report", force)

    def each(case: Any, result: Any) -> None:
        print(f"[{cases.index(case) + 1}/{len(cases)}] {case.source}: {case.name}", file=sys.stderr)
        if report is not None:
            reporting.write_figure(report, case, result)

    frame = run.run_cases(cases, device, seed, each)
    print(reporting.text(frame))
    if report is not None:
        reporting.write_tables(report, frame)
    raise typer.Exit(1 if (frame["verdict"] != PASS).any() else 0)
