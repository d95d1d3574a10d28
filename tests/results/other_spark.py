"""Running tests in a process of their own, with another PySpark."""

import os
import subprocess
import sys

from bench.rig.table_formats import install_pyspark
from tests.source import CHECKOUT


def run_tests(pyspark, arguments, **variables):
    """`pyspark` is a version, or None for the one that is installed."""
    if pyspark:
        variables["PYTHONPATH"] = f"{install_pyspark(pyspark)}:{CHECKOUT}/daemon"
    command = [sys.executable, "-B", "-m", "pytest", "-q", "-p", "no:cacheprovider", *arguments]
    command += ["-W", "ignore::ResourceWarning"]  # 3.5 leaves a socket open at each collect().
    environment = os.environ | variables
    done = subprocess.run(command, cwd=CHECKOUT, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-5000:]
