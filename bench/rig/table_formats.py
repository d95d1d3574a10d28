"""Delta's and Iceberg's jars, each with a PySpark that it supports."""

import sys
from collections.abc import Mapping
from importlib import metadata
from pathlib import Path

from bench.rig.hadoop_install import install_jars
from bench.rig.shell import cache_dir, run, turn_at

ICEBERG_PYSPARK = "4.1"
"""The newest for which Iceberg is built."""
# By format, and the version of Spark.
_ARTIFACTS = {
    ("delta", "4.3"): [
        f"io.delta:delta-{part}:4.5.0"
        for part in ("spark_4.3_2.13", "storage", "kernel-api", "kernel-defaults")
    ],
    ("delta", "3.5"): [f"io.delta:delta-{part}:3.3.3" for part in ("spark_2.12", "storage")],
    ("iceberg", "4.1"): ["org.apache.iceberg:iceberg-spark-runtime-4.1_2.13:1.12.0"],
    ("iceberg", "3.5"): ["org.apache.iceberg:iceberg-spark-runtime-3.5_2.12:1.12.0"],
}
_SPARK = metadata.version("pyspark").rpartition(".")[0]


@turn_at("pyspark")
def install_pyspark(version: str) -> Path:
    """Return a directory for PYTHONPATH."""
    if not (home := cache_dir() / f"pyspark-{version}").exists():
        run(sys.executable, "-m", "pip", "install", "-q", "--target", home, f"pyspark=={version}.*")
    return home


def spark_settings(table_format: str, warehouse: Path) -> Mapping[str, str]:
    """As the format's own guide gives them. Iceberg's catalog is named `iceberg`."""
    jars = install_jars(f"{table_format}-{_SPARK}", _ARTIFACTS[table_format, _SPARK])
    settings = {"spark.jars": ",".join(map(str, jars.glob("*.jar")))}
    if table_format == "delta":
        return settings | {
            "spark.sql.extensions": "io.delta.sql.DeltaSparkSessionExtension",
            "spark.sql.catalog.spark_catalog": "org.apache.spark.sql.delta.catalog.DeltaCatalog",
            "spark.sql.warehouse.dir": str(warehouse),
        }
    return settings | {
        "spark.sql.extensions": "org.apache.iceberg.spark.extensions.IcebergSparkSessionExtensions",
        "spark.sql.catalog.iceberg": "org.apache.iceberg.spark.SparkCatalog",
        "spark.sql.catalog.iceberg.type": "hadoop",
        "spark.sql.catalog.iceberg.warehouse": str(warehouse),
    }
