"""Rewrites the man page, and each marked part of the pages, in the directory that is named."""

import re
import sys
from pathlib import Path

from hadvise.api.cache import CoordinatorStatus

from .commands import commands_page, man_page
from .keys import KeyTables, table
from .metrics import coordinator_metrics, worker_metrics
from .settings import settings_rows

_PART = re.compile(r"(<!-- \./run docs: (.*?) -->\n).*?(<!-- end -->)", re.DOTALL)

docs = Path(sys.argv[1])
parts = {
    "commands": "\n\n".join(commands_page(KeyTables())),
    "settings": table(("Key", "Flag", "Default", "Meaning"), settings_rows()),
    "worker metrics": worker_metrics(),
    "coordinator metrics": coordinator_metrics(),
    "coordinator status": KeyTables().table_of(CoordinatorStatus, ""),
}
for page in docs.glob("*.md"):
    page.write_text(_PART.sub(lambda m: f"{m[1]}\n{parts[m[2]]}\n\n{m[3]}", page.read_text()))
(docs / "hadvise.1").write_text("\n".join(man_page()) + "\n")
