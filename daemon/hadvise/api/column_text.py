"""Hot columns, a pin's selection and a cached share in words, for `cache ls` and the page alike."""

from hadvise.api.cache import FileGroup, ListedPin

SHOWN_COLUMNS = 8


def hot_columns(group: FileGroup) -> str:
    """Each with its share of the table's reads."""
    columns = (group.hot_columns or [])[:SHOWN_COLUMNS]
    return ", ".join(f"{column.name} ({column.share:.0%})" for column in columns)


def selection(directory: ListedPin) -> str:
    """Sentences that follow another, or nothing."""
    last, columns = directory.last_partitions, directory.columns
    return (f" Partitions: the last {last:,}." if last else "") + (
        f" Columns: {', '.join(columns)}." if columns else ""
    )


def percent_cached(share: float) -> str:
    """Only what is wholly cached shows as 100%."""
    return f"{min(share, 0.99) if share < 1 else share:.0%}"
