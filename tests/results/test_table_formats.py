"""Each table format needs a JVM of its own, and Iceberg an older Spark."""

import pytest

from bench.rig.table_formats import ICEBERG_PYSPARK
from tests.results.other_spark import run_tests

pytestmark = [pytest.mark.lane("cpu"), pytest.mark.slow]

TESTS = "tests/results/on_table_format.py"


def test_the_usual_changes_on_delta():
    run_tests(None, [TESTS], HADVISE_TABLE_FORMAT="delta")


@pytest.mark.platforms
@pytest.mark.parametrize(
    ("table_format", "pyspark"),
    [("delta", None), ("iceberg", ICEBERG_PYSPARK), ("delta", "3.5"), ("iceberg", "3.5")],
)
def test_all_of_it_with_more_seeds(table_format, pyspark):
    run_tests(pyspark, [TESTS, "-m", ""], HADVISE_TABLE_FORMAT=table_format, HADVISE_SEEDS="12")
