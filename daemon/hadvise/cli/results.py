"""`hadvise results`."""

import logging
import signal
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from functools import wraps
from typing import TYPE_CHECKING, Any

import click

from hadvise.cli.options import Quantity, all_of, json_option, print_json
from hadvise.common.text import printable
from hadvise.common.units import format_decimal_size
from hadvise.config.values import parse_seconds, parse_size

if TYPE_CHECKING:
    from hadvise.results.dataset import Dataset
    from hadvise.results.report import Report
    from hadvise.results.spark import Spark
    from hadvise.results.store.store import Store

JOBS, SQL = ("wordcount", "sort"), "sql"
SETTINGS = ("quota_bytes", "lifetime", "storage_price", "compute_price", "trial_s", "max_age_s")
Command = Callable[..., None]

_store_option = click.option(
    "--store",
    required=True,
    metavar="DIR",
    help="Where results are kept: a path or an hdfs:// URL.",
)
_record_size_option = click.option(
    "--record-size",
    type=click.IntRange(1, 1 << 24),
    metavar="BYTES",
    help="Sort binary records of this size, and not lines.",
)


def _open_store(url: str, flags: dict[str, Any]) -> "Store":
    from hadvise.results.files import url_of
    from hadvise.results.store.store import Store

    changes = {key: value for key in SETTINGS if (value := flags.pop(key, None)) is not None}
    return Store(url_of(url), changes, shared=flags.pop("shared", False))


def _writing_to_store(command: Command) -> Command:
    price = click.FloatRange(0, 1e12)

    @_store_option
    @click.option(
        "--quota",
        "quota_bytes",
        type=Quantity("size", parse_size, "0", "1000PB"),
        help="The most that the store holds; at first 10GiB. It and the next five are kept.",
    )
    @click.option(
        "--lifetime",
        type=click.Choice(["lru", "utility"]),
        help="With utility, an item also goes once it costs more than it is likely to save.",
    )
    @click.option(
        "--storage-price", type=price, metavar="P", help="Of a GB for a month; at first 0.02."
    )
    @click.option(
        "--compute-price", type=price, metavar="P", help="Of a core for an hour; at first 0.04."
    )
    @click.option(
        "--trial",
        "trial_s",
        type=Quantity("time", parse_seconds, "0s", "3650d"),
        help="Under utility, how long an item may wait for its first use; at first 2d.",
    )
    @click.option(
        "--max-age",
        "max_age_s",
        type=Quantity("time", parse_seconds, "0s", "3650d"),
        help="How long after it was written an item is removed; at first 35d.",
    )
    @click.option(
        "--shared", is_flag=True, help="The store is the group's, whose members you trust."
    )
    @json_option
    @wraps(command)
    def with_store(store: str, **flags: Any) -> None:
        command(_open_store(store, flags), **flags)

    return with_store


def _parse_conf(_: click.Context, __: click.Parameter, pairs: tuple[str, ...]) -> dict[str, str]:
    for pair in pairs:
        if not all(pair.partition("=")[:2]):
            raise click.BadParameter(f"it must be KEY=VALUE, not {pair!r}")
    return dict(pair.split("=", 1) for pair in pairs)


_spark_options = all_of(
    click.option(
        "--master",
        default="local[*]",
        show_default=True,
        metavar="URL",
        help="Spark's, such as yarn.",
    ),
    click.option(
        "--conf",
        multiple=True,
        callback=_parse_conf,
        metavar="KEY=VALUE",
        help="A setting of Spark's. Its log is off unless you set spark.log.level.",
    ),
)
_job_options = all_of(
    click.argument("pattern", metavar="INPUT"),
    click.argument("output"),
    click.option(
        "--reducers",
        type=click.IntRange(1, 99_999),
        metavar="N",
        help="The number of part files; by default it suits the input.",
    ),
    click.option(
        "--promote",
        is_flag=True,
        help="Let OUTPUT serve as the stored result, and keep no copy.",
    ),
    _spark_options,
)


class _Warnings(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        click.echo(f"hadvise: warning: {printable(record.getMessage())}", err=True)


@contextmanager
def _engine(name: str, master: str, conf: Mapping[str, str]) -> Iterator["Spark"]:
    """Spark starts only when it is needed, so that a slip is told at once."""
    from hadvise.cli.screens.progress import progress_bar
    from hadvise.results.session import start_spark
    from hadvise.results.spark import Spark

    logging.getLogger().addHandler(logging.NullHandler())  # Py4J logs a traceback for a Ctrl-C.
    logging.getLogger("hadvise").addHandler(_Warnings())
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))  # So as to clean up.
    with ExitStack() as undo:
        progress = undo.enter_context(progress_bar(name))

        def start() -> Any:
            if not master.startswith("local"):
                click.echo(f"Waiting for Spark on {printable(master)}", err=True)
            spark = start_spark(f"hadvise {name}", master, conf, sql=name == SQL)
            undo.callback(spark.stop)
            # PySpark's own calls into the JVM from inside the call that it has interrupted.
            signal.signal(signal.SIGINT, signal.default_int_handler)
            return spark

        yield Spark(start, progress)


def _dataset(
    store: "Store",
    engine: "Spark",
    job: str,
    pattern: str,
    reducers: int | None,
    record_size: int | None,
) -> "Dataset[Any]":
    from hadvise.results.compute.forms import Fixed, Lines
    from hadvise.results.dataset import Context

    context = Context(store, engine)
    if job == "wordcount":
        return context.read(pattern, Lines()).countItems(None, reducers)
    source = context.read(pattern, Fixed(record_size) if record_size else Lines())
    return source.sortBy(numPartitions=reducers)


def _run(job: str, store: "Store", flags: Mapping[str, Any]) -> None:
    with _engine(job, flags["master"], flags["conf"]) as engine:
        dataset = _dataset(
            store, engine, job, flags["pattern"], flags["reducers"], flags.get("record_size")
        )
        report = dataset.save(flags["output"], promote=flags["promote"])
    _print_report(report, flags, {})


def _print_report(report: "Report", flags: Mapping[str, Any], more_keys: dict[str, Any]) -> None:
    if flags["as_json"]:
        print_json(report._asdict() | more_keys)
        return
    reused, computed = map(format_decimal_size, report[:2])
    saved = (
        f", which saved about {report.time_saved_s:.1f} s" if report.time_saved_s >= 0.05 else ""
    )
    click.echo(f"Wrote {printable(flags['output'])} in {report.elapsed_s:.1f} s.")
    if report.uncached and not report.bytes_computed + report.bytes_reused:
        click.echo(f"It ran as plain Spark: {printable(report.uncached)}.")
    else:
        click.echo(f"Computed {computed} of input and reused {reused}{saved}.")


@click.group()
def results() -> None:
    """Run Spark jobs that compute only what is new.

    INPUT is a file, a directory or a glob. It, OUTPUT and the store are local, or hdfs:// URLs.
    """


@results.command()
@click.argument("query")
@click.argument("output")
@click.option(
    "--format",
    "file_format",
    type=click.Choice(["parquet", "orc", "csv", "json"]),
    default="parquet",
    show_default=True,
    help="Of OUTPUT.",
)
@_spark_options
@_writing_to_store
def sql(store: "Store", **flags: Any) -> None:
    """Run a Spark SQL query, into the new directory OUTPUT.

    QUERY names a table of the catalog, or files, as in SELECT count(*) FROM parquet.`/data/sales`.
    The JSON also has `uncached`: why nothing was reused, or null.
    """
    from hadvise.results.files import url_of
    from hadvise.results.output import refuse_existing

    refuse_existing(url := url_of(flags["output"]))
    with _engine(SQL, flags["master"], flags["conf"]) as engine:
        from hadvise.results.sql.command import run_query

        report = run_query(engine.session, flags["query"], store, url, flags["file_format"])
    _print_report(report, flags, {"uncached": report.uncached})


@results.command()
@_job_options
@_writing_to_store
def wordcount(store: "Store", **flags: Any) -> None:
    """Count the words in INPUT, into the new directory OUTPUT.

    Each line of it is a word, a tab and a count.
    """
    _run("wordcount", store, flags)


@results.command()
@_job_options
@_record_size_option
@_writing_to_store
def sort(store: "Store", **flags: Any) -> None:
    """Sort the lines of INPUT by their bytes, into the new directory OUTPUT."""
    _run("sort", store, flags)


@results.command()
@click.argument("words", nargs=-1, required=True, metavar="[wordcount|sort] INPUT | sql QUERY")
@_store_option
@_record_size_option
@_spark_options
@json_option
def explain(
    words: tuple[str, ...], store: str, record_size: int | None, as_json: bool, **spark: Any
) -> None:
    """Say what a job would reuse, and what it would compute.

    Without a job, the JSON has a key for each.
    """
    from hadvise.cli.screens.parts import show
    from hadvise.cli.screens.results import explain_screen

    *named, pattern = words
    if len(named) > 1 or not set(named) <= {*JOBS, SQL}:
        raise click.UsageError("give INPUT, or wordcount or sort and then INPUT, or sql QUERY")
    jobs = named or (["sort"] if record_size else JOBS)
    opened = _open_store(store, {})
    with _engine("explain", spark["master"], spark["conf"]) as engine:
        if named == [SQL]:
            from hadvise.results.sql import command, reuse

            answer = {SQL: reuse.explain(command.frame_of(engine.session, pattern), opened)}
        else:
            answer = {
                job: _dataset(opened, engine, job, pattern, None, record_size).explain()
                for job in jobs
            }
    if as_json:
        print_json(answer[named[0]] if named else answer)
    else:
        show(explain_screen(answer))


@results.command()
@_store_option
@json_option
def ls(store: str, as_json: bool) -> None:
    """List what a store holds."""
    from hadvise.cli.screens.parts import show
    from hadvise.cli.screens.results import contents_screen
    from hadvise.results.store.maintenance import contents

    answer = contents(_open_store(store, {}))
    if as_json:
        print_json(answer)
    else:
        show(contents_screen(answer))


def _collect(store: "Store", paths: tuple[str, ...], *, as_json: bool) -> None:
    from hadvise.cli.screens.results import collected_line
    from hadvise.results.files import url_of
    from hadvise.results.store.maintenance import collect

    answer = collect(store, list(map(url_of, paths)))
    if as_json:
        print_json(answer)
    else:
        click.echo(collected_line(answer))


@results.command()
@_writing_to_store
def gc(store: "Store", as_json: bool) -> None:
    """Remove what is from deleted or rewritten files, too old, over the quota, or of no use."""
    _collect(store, (), as_json=as_json)


@results.command()
@click.argument("paths", nargs=-1, required=True, metavar="PATH...")
@_writing_to_store
def purge(store: "Store", paths: tuple[str, ...], as_json: bool) -> None:
    """Remove all that was computed from these files or directories, and what gc would.

    Each PATH is a name and not a glob. It need not exist any longer, and is never changed.
    """
    _collect(store, paths, as_json=as_json)
