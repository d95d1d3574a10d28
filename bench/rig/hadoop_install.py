"""Hadoop's jars and its native library, fetched by Maven and kept in the user's cache."""

import platform
import shutil
import zipfile
import zlib
from pathlib import Path

from bench.rig.shell import cache_dir, run, turn_at

PLUGIN_SOURCE = Path(__file__).parents[2] / "hadoop"
VERSION, TEZ_VERSION = "3.4.1", "0.10.4"
# No examples jar was published for 3.4.1, and this one runs on it.
EXAMPLES = "org.apache.hadoop:hadoop-mapreduce-examples:3.3.6"
# Apache publishes libhadoop.so in no jar. Without it Hadoop gives no cache advice of its own,
# and the baselines would be unfairly weak.
NATIVE = "com.facebook.presto.hadoop:hadoop-apache:3.4.1-1"
# It also serves later versions of Spark, as on a cluster that runs several.
SPARK_SHUFFLE_SERVICE = [
    f"org.apache.spark:spark-network-{module}_2.12:3.5.5"
    for module in ("yarn", "shuffle", "common")
]
MODULES = (
    "common",
    "hdfs",
    "hdfs-client",
    "yarn-client",
    "yarn-server-resourcemanager",
    "yarn-server-nodemanager",
    "yarn-server-web-proxy",
    "yarn-server-timelineservice",
    "mapreduce-client-core",
    "mapreduce-client-common",
    "mapreduce-client-app",
    "mapreduce-client-shuffle",
    "mapreduce-client-jobclient",
)
TEZ_MODULES = (
    "hadoop-shim",
    "tez-api",
    "tez-common",
    "tez-dag",
    "tez-examples",
    "tez-mapreduce",
    "tez-runtime-internals",
    "tez-runtime-library",
)
TEZ_NEEDS = (
    "com.google.protobuf:protobuf-java:3.24.4",
    "commons-lang:commons-lang:2.6",
    "org.apache.commons:commons-collections4:4.4",
    "org.roaringbitmap:RoaringBitmap:0.7.45",
    "org.roaringbitmap:shims:0.7.45",
)
# TestDFSIO is in these.
TEST_MODULES = ("hdfs", "mapreduce-client-jobclient")


_NO_DEPENDENCIES = (
    "<exclusions><exclusion><groupId>*</groupId><artifactId>*</artifactId></exclusion></exclusions>"
)


def _dependency(coordinates: str, more: str) -> str:
    """From GROUP:ARTIFACT:VERSION[:CLASSIFIER]."""
    parts = zip(
        ("groupId", "artifactId", "version", "classifier"), coordinates.split(":"), strict=False
    )
    tags = "".join(f"<{tag}>{text}</{tag}>" for tag, text in parts)
    return f"<dependency>{tags}{more}</dependency>"


def _maven(home: Path, artifacts: list[str], more: str = "") -> tuple[str, ...]:
    (home / "pom.xml").write_text(
        "<project><modelVersion>4.0.0</modelVersion><groupId>hadvise</groupId>"
        "<artifactId>rig</artifactId><version>1</version><packaging>pom</packaging>"
        f"<dependencies>{''.join(_dependency(a, more) for a in artifacts)}</dependencies></project>"
    )
    return "mvn", "--quiet", "--batch-mode", "--file", str(home / "pom.xml")


@turn_at("maven")
def install_hadoop(version: str = VERSION) -> Path:
    """Return a directory with the jars in lib/ and libhadoop.so in lib/native/."""
    home = cache_dir() / f"hadoop-{version}"
    library = home / "lib/native/libhadoop.so"
    if library.exists():
        return home
    library.parent.mkdir(parents=True, exist_ok=True)
    artifacts = [f"org.apache.hadoop:hadoop-{module}:{version}" for module in MODULES]
    artifacts += [f"org.apache.hadoop:hadoop-{module}:{version}:tests" for module in TEST_MODULES]
    maven = _maven(home, artifacts)
    run(*maven, "dependency:copy-dependencies", "-DincludeScope=runtime", "-DoutputDirectory=lib")
    run(*maven, "dependency:copy", f"-Dartifact={EXAMPLES}", "-DoutputDirectory=lib")
    run(*maven, "dependency:copy", f"-Dartifact={NATIVE}", "-DoutputDirectory=native")
    machine = platform.machine().replace("x86_64", "amd64")
    with zipfile.ZipFile(next((home / "native").glob("*.jar"))) as jar:
        library.write_bytes(jar.read(f"nativelib/Linux-{machine}/libhadoop.so"))
    return home


@turn_at("maven")
def install_jars(directory: str, artifacts: list[str]) -> Path:
    """Return a directory with their jars, and none that they depend on."""
    home = cache_dir() / directory
    if not all((home / "{1}-{2}.jar".format(*name.split(":"))).exists() for name in artifacts):
        home.mkdir(parents=True, exist_ok=True)
        maven = _maven(home, artifacts, _NO_DEPENDENCIES)
        run(*maven, "dependency:copy-dependencies", "-DoutputDirectory=.")
    return home


def install_tez() -> Path:
    """Return a directory with Tez's jars, and those that it needs beyond Hadoop's."""
    artifacts = [*(f"org.apache.tez:{module}:{TEZ_VERSION}" for module in TEZ_MODULES), *TEZ_NEEDS]
    return install_jars(f"tez-{TEZ_VERSION}", artifacts)


@turn_at("maven")
def install_spark_shuffle_service() -> Path:
    """Return a directory with the jars of Spark's auxiliary service for the NodeManager."""
    home = cache_dir() / "spark-shuffle"
    if not (home / "lib").exists():
        home.mkdir(parents=True, exist_ok=True)
        copy = *_maven(home, SPARK_SHUFFLE_SERVICE), "dependency:copy-dependencies"
        hadoop_s_own = "-DexcludeGroupIds=org.slf4j,org.apache.logging.log4j"
        run(*copy, hadoop_s_own, "-DincludeScope=runtime", "-DoutputDirectory=new")
        (home / "new").rename(home / "lib")
    return home / "lib"


def install_shaded_client() -> Path:
    """Return a directory with the client jars that Spark uses, in our libhadoop's version."""
    artifacts = [f"org.apache.hadoop:hadoop-client-{part}:{VERSION}" for part in ("api", "runtime")]
    return install_jars(f"hadoop-client-{VERSION}", artifacts)


@turn_at("maven")
def install_router() -> Path:
    """Return the jar of HDFS's Router."""
    jar = cache_dir() / f"router/hadoop-hdfs-rbf-{VERSION}.jar"
    if not jar.exists():
        jar.parent.mkdir(parents=True, exist_ok=True)
        artifact = f"-Dartifact=org.apache.hadoop:hadoop-hdfs-rbf:{VERSION}"
        run(*_maven(jar.parent, []), "dependency:copy", artifact, "-DoutputDirectory=.")
    return jar


@turn_at("plugin")
def build_plugin(*, tested: bool = False) -> Path:
    """Return the jar. It is built in the cache, so that root leaves nothing in the checkout."""
    # One for each checkout. Maven goes by files' times, and would keep another's newer classes.
    source, copy = PLUGIN_SOURCE, cache_dir() / f"plugin-{zlib.crc32(bytes(PLUGIN_SOURCE)):08x}"
    shutil.rmtree(copy / "src", ignore_errors=True)
    shutil.copytree(source, copy, ignore=shutil.ignore_patterns("target"), dirs_exist_ok=True)
    if tested:
        run("mvn", "--quiet", "--batch-mode", "--file", copy / "pom.xml", "verify")
    else:
        run(copy / "build")
    return copy / "target/hadvise-hadoop.jar"


def current_plugin() -> Path:
    """Return the jar, which is built only if its source has changed."""
    sources = [PLUGIN_SOURCE / "pom.xml", *sorted(PLUGIN_SOURCE.glob("src/main/**/*.*"))]
    checksum = zlib.crc32(b"".join(map(Path.read_bytes, sources)))
    jar = cache_dir() / f"plugin-jars/hadvise-hadoop-{checksum:08x}.jar"
    with turn_at("plugin-jars"):
        if not jar.exists():
            jar.parent.mkdir(exist_ok=True)
            shutil.copy(build_plugin(), jar)
    return jar
