"""Having MapReduce, Tez and Spark use the plug-in's file system.

Each has a classpath of its own. One that names our class without having the jar fails every job.
"""

import os
import shutil
from collections.abc import Iterator
from pathlib import Path

from hadvise.api.operate import SetupChange, SetupStep
from hadvise.common.errors import SettingsError
from hadvise.config.hadoop_properties import Jvm, Properties
from hadvise.config.hadoop_xml import read_definitions
from hadvise.config.spark_dirs import parse_defaults
from hadvise.config.text import read_text
from hadvise.operate.setup.jar import NAME, classpath_entry, copying, find_jar, is_copied
from hadvise.operate.setup.node import Host, SiteFile, site_file, with_entry
from hadvise.operate.setup.steps import EVERY_MACHINE, run, set_in

FILE_SYSTEM_KEY = "fs.hdfs.impl"
FILE_SYSTEM = {FILE_SYSTEM_KEY: "hadvise.CacheLocalFileSystem"}
REPLACEABLE = ("", "org.apache.hadoop.hdfs.DistributedFileSystem", *FILE_SYSTEM.values())
SPARK_HOMES = ("/usr/lib/spark", "/opt/spark", "/usr/local/spark")
SPARK_CONF_DIRS = ("/etc/spark/conf", "/etc/spark3/conf")


def _left_out(node: Host, title: str, own_class: str = "") -> SetupStep | None:
    """Where our file system cannot be had. `own_class` is the one in the engine's own file."""
    shared = node.yarn.properties()
    current = own_class or shared.text(FILE_SYSTEM_KEY)
    if current not in REPLACEABLE:
        why = f"{FILE_SYSTEM_KEY} is {current}, and hadvise's class would take its place"
    elif FILE_SYSTEM_KEY in shared.final and shared.text(FILE_SYSTEM_KEY) in REPLACEABLE[:2]:
        why = f"{FILE_SYSTEM_KEY} is final in Hadoop's files, so no engine can set its own"
    else:
        return None
    return SetupStep(title, EVERY_MACHINE, [], None, f"Leave this out: {why}.", optional=True)


def _alone(file: Path) -> SiteFile:
    """Without the files that Hadoop loads before it."""
    definitions = read_definitions(file) if os.path.exists(file) else []
    return SiteFile(file, Properties(definitions, Jvm({}, {})))


def _spark_home(node: Host) -> Path | None:
    if node.spark_home:
        if not os.path.isdir(node.spark_home / "jars"):
            raise SettingsError(f"--spark-home {str(node.spark_home)!r} has no directory jars")
        return node.spark_home.absolute()
    submit = shutil.which("spark-submit")
    homes = os.environ.get("SPARK_HOME"), submit and Path(submit).resolve().parents[1], *SPARK_HOMES
    return next((Path(home) for home in homes if home and os.path.isdir(f"{home}/jars")), None)


def _spark_step(node: Host, title: str) -> SetupStep | None:
    home = _spark_home(node)
    places = os.environ.get("SPARK_CONF_DIR"), home and home / "conf", *SPARK_CONF_DIRS
    conf_dir = next((Path(place) for place in places if place and os.path.isdir(place)), None)
    if not (conf_dir := conf_dir or (home and home / "conf")):
        return None
    file, jar = conf_dir / "spark-defaults.conf", str(classpath_entry(node))
    defaults = parse_defaults(read_text(file)) if os.path.exists(file) else {}
    if step := _left_out(node, title, defaults.get(f"spark.hadoop.{FILE_SYSTEM_KEY}", "")):
        return step
    wanted = {f"spark.hadoop.{key}": value for key, value in FILE_SYSTEM.items()}
    changes: list[SetupChange] = [] if os.path.isdir(conf_dir) else [run("mkdir", conf_dir)]
    note = None
    if home:  # Unlike extraClassPath, no job's own setting can take this away.
        changes.append(copying(find_jar(node), home / "jars" / NAME))
    shipped = defaults.get("spark.yarn.archive") or defaults.get("spark.yarn.jars")
    if not home or shipped not in (None, f"local:{home}/jars/*"):
        for key in ("spark.driver.extraClassPath", "spark.executor.extraClassPath"):
            wanted[key] = with_entry(defaults.get(key, ""), jar, ":")
        note = f"A job that sets its own extraClassPath must add {jar} to it."
    copied = not home or is_copied(find_jar(node), home / "jars" / NAME)
    done = copied and wanted.items() <= defaults.items()
    changes.append(set_in(file, "spark", wanted))
    return SetupStep(title, EVERY_MACHINE, changes, done, note)


def _tez_step(node: Host, title: str) -> SetupStep | None:
    places = os.environ.get("TEZ_CONF_DIR"), node.yarn.conf_dir, "/etc/tez/conf"
    files = (
        Path(place, "tez-site.xml")
        for place in ([node.tez_conf] if node.tez_conf else places)
        if place
    )
    if not (file := next(filter(os.path.exists, files), None)):
        if node.tez_conf:
            raise SettingsError(f"--tez-conf {str(node.tez_conf)!r} has no tez-site.xml")
        return None
    site = _alone(file.absolute())
    if step := _left_out(node, title, site.properties.text(FILE_SYSTEM_KEY)):
        return step
    key = "tez.cluster.additional.classpath.prefix"
    wanted = {
        key: with_entry(site.properties.as_written(key), str(classpath_entry(node)), ":"),
        **FILE_SYSTEM,
    }
    return SetupStep(title, EVERY_MACHINE, site.changes(wanted), site.has(wanted))


def _mapreduce_step(node: Host, title: str, more: dict[str, str]) -> SetupStep:
    """The default classpath has Hadoop's own libraries. One that is set may be a tarball's."""
    site, wanted = site_file(node.yarn, "mapred-site.xml"), dict(more)
    # Never in core-site.xml, where it would reach HBase and every other client that lacks the jar.
    own = _alone(site.path)
    if step := _left_out(node, title, own.properties.text(FILE_SYSTEM_KEY)):
        return step
    keys = ("mapreduce.application.classpath", "yarn.application.classpath")
    if key := next(filter(site.properties.as_written, keys), None):
        wanted[key] = with_entry(site.properties.as_written(key), str(classpath_entry(node)), ",")
    note = (
        "Do this last. The NodeManager, Spark, Hive and others read mapred-site.xml too, so each "
        "needs the jar first. One that was started without it fails its jobs until it is restarted."
    )
    changes = [*site.changes(wanted), *own.changes(FILE_SYSTEM)]
    return SetupStep(title, EVERY_MACHINE, changes, site.has(wanted | FILE_SYSTEM), note)


def engine_steps(node: Host, title: str, for_mapreduce: dict[str, str]) -> Iterator[SetupStep]:
    """`title` has a place for the engine's name."""
    if spark := _spark_step(node, title.format("Spark")):
        yield spark
    else:
        note = "No Spark was found here. If you run it, name it with --spark-home."
        yield SetupStep(title.format("Spark"), EVERY_MACHINE, [], None, note, optional=True)
    if tez := _tez_step(node, title.format("Tez")):
        yield tez
    yield _mapreduce_step(node, title.format("MapReduce"), for_mapreduce)
