"""Reading and writing the Parquet parts of table items."""

import re
import time
import uuid
from collections.abc import Sequence
from dataclasses import replace

from hadvise.results.drafts import draft_in
from hadvise.results.files import system_of
from hadvise.results.sql import jvm
from hadvise.results.sql.core import TAG
from hadvise.results.sql.eligibility import NotReusableError
from hadvise.results.sql.jvm import Java
from hadvise.results.sql.versions import versions_of
from hadvise.results.store.checksummed import DESCRIPTION
from hadvise.results.store.store import Store, WriteAccess
from hadvise.results.store.table_items import TableItem, partners_in

_OWN_SETTINGS = {
    # Partial results must come back exactly as they were.
    "spark.sql.parquet.outputTimestampType": "TIMESTAMP_MICROS",
    "spark.sql.parquet.datetimeRebaseModeInWrite": "CORRECTED",
    "spark.sql.parquet.writeLegacyFormat": "false",
    "spark.sql.files.maxRecordsPerFile": "0",
    "spark.sql.sources.parallelPartitionDiscovery.threshold": "100000",
}


def own_session(session: Java) -> Java:
    """With the user's settings, and views and settings of its own that the user never sees."""
    own = session.cloneSession()
    for key, value in _OWN_SETTINGS.items():
        own.conf().set(key, value)
    return own


def read_parts(session: Java, schema: Java, urls: Sequence[str]) -> Java:
    """Without a schema, it is the parts' own."""
    return session.read().schema(schema).parquet(jvm.globs(urls))


def _checked(tag: str) -> str:
    """It goes into SQL, and others may write to a shared store."""
    if not re.fullmatch(r"[0-9a-f]+:-?\d+", tag):
        raise NotReusableError(f"an item has the malformed tag {tag[:40]!r}")
    return tag


def read_rows(session: Java, schema: Java, item: TableItem, taken: set[str]) -> Java:
    """Of the files with those identities."""
    unwanted = item.tags.keys() - taken
    by_exclusion = item.all_final and 0 < len(unwanted) < len(taken)
    tags = ",".join(f"'{_checked(item.tags[i])}'" for i in (unwanted if by_exclusion else taken))
    condition = f"{TAG} {'NOT ' * by_exclusion}IN ({tags})"
    return read_parts(session, schema, item.part_urls).where(condition)


def _digests(urls: Sequence[str]) -> dict[str, str]:
    return {url.rpartition("/")[2]: version.digest for url, version in versions_of(urls).items()}


def is_whole(item: TableItem) -> bool:
    return _digests(item.part_urls) == item.parts


class ItemDraft:
    def __init__(self, store: Store, access: WriteAccess) -> None:
        self._store, self._url = store, draft_in(access.drafts)
        self.part_urls: list[str] = []

    def write(self, rows: Java) -> None:
        system = system_of(self._url)
        system.make_dirs(self._url, self._store.directory_mode)
        rows.write().mode("append").parquet(jvm.spark_path(self._url))
        for entry in system.entries(self._url):
            if entry.name.startswith("part-"):
                self.part_urls.append(entry.url)
            else:  # Hadoop's markers, and its checksums of local files.
                system.remove(entry.url)

    def publish(self, item: TableItem) -> str | None:
        """The item's URL gets the time as its end, and is returned. Raises OSError."""
        if len(parts := _digests(self.part_urls)) < len(self.part_urls):
            return None
        url = f"{item.url}-{time.time_ns():x}{uuid.uuid4().hex[:8]}"
        description = replace(item, url=url, parts=parts).description()
        self._store.write(f"{self._url}/{DESCRIPTION}", description)
        system_of(url).rename(self._url, url, replace=False)
        return url


def trim(session: Java, draft: ItemDraft, item: TableItem, kept: set[str]) -> None:
    """Publishes a copy of the item that has only the rows of the files with those identities."""
    if not is_whole(item):
        return
    draft.write(read_rows(own_session(session), None, item, kept))
    smaller = replace(
        item,
        url=item.url.rpartition("-")[0],
        files={identity: item.files[identity] for identity in kept},
        partners={name: item.partners[name] for each in kept for name in partners_in(each)},
        tags={identity: item.tags[identity] for identity in kept},
        all_final=True,
        work_s=item.work_s * len(kept) / len(item.tags),
    )
    draft.publish(smaller)
