"""mcq theory"""

from pathlib import Path

from mcq.cli._app import app
from mcq.cli._shared import Csv, Force, Plugins, load_plugins
from mcq.cli._source import Config, Loads, Overrides, read_tables
from mcq.errors import InputError
from mcq.io.files import check_writable


@app.command()
def theory(
    config: Config,
    load: Loads = None,
    overrides: Overrides = None,
    csv: Csv = None,
    force: Force = False,
    plugin: Plugins = None,
) -> None:
    """Print what formulas say of a sweep, without simulating."""
    from mcq.io import tables
    from mcq.results.summary import as_text
    from mcq.sweep.config import definition_from
    from mcq.sweep.theory import formulas_of, report

    load_plugins(plugin)
    definition = definition_from(*read_tables(config, load, overrides))
    to_file = csv is not None and str(csv) != "-"
    if csv and to_file:
        if csv.resolve() == Path(config).resolve():
            raise InputError(f"{csv} is also the config; choose another name.", "--csv")
        check_writable(csv, "--csv", force)
    frame = formulas_of(definition)
    if csv and to_file:
        tables.write_csv(frame, csv)
    else:
        print(tables.csv_text(frame).rstrip("\n") if csv else as_text(report(frame)))
