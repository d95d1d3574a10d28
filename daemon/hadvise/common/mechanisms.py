"""The names by which an operator turns mechanisms off, and sees their waste."""

from typing import Literal, get_args

Mechanism = Literal[
    "read_advance", "shuffle_recall", "early_write", "eviction", "ssd_copy", "cluster_fetch"
]
MECHANISMS: tuple[Mechanism, ...] = get_args(Mechanism)
