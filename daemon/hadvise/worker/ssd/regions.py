"""How copies and temporary data share one SSD, after mpCache (section 2.1). Pure.

A quarter always holds copies (the paper's Input Cache), and a quarter is kept for temporary data
(its Localized Cache). The other half, the pool, holds copies until temporary data needs it.
"""

from dataclasses import dataclass

INPUT_SHARE = LOCALIZED_SHARE = 1 / 4
# The pool returns to copies once temporary data uses less than this share of its room.
RETURN_BELOW_SHARE = 0.5


@dataclass
class Regions:
    size_bytes: int
    takes_temporary: bool = False
    """A NodeManager has a local dir on this SSD. Otherwise all of it is for copies."""
    temporary_bytes: int = 0
    lent_bytes: int = 0
    """The part of the pool that temporary data has."""

    @property
    def localized_bytes(self) -> int:
        return int(self.size_bytes * LOCALIZED_SHARE) if self.takes_temporary else 0

    @property
    def pool_bytes(self) -> int:
        if not self.takes_temporary:
            return 0
        return self.size_bytes - int(self.size_bytes * INPUT_SHARE) - self.localized_bytes

    @property
    def copies_limit_bytes(self) -> int:
        """Running containers cannot be held back. If they take even more, the copies give way."""
        taken = max(self.localized_bytes + self.lent_bytes, self.temporary_bytes)
        return max(0, self.size_bytes - taken)

    @property
    def headroom_bytes(self) -> int:
        """What temporary data may yet take."""
        return max(0, self.localized_bytes + self.pool_bytes - self.temporary_bytes)

    def measured(self, temporary_bytes: int) -> None:
        # Room is made ahead of the writers, for as much as came since the last measurement.
        expected = temporary_bytes + max(0, temporary_bytes - self.temporary_bytes)
        self.temporary_bytes = temporary_bytes
        if temporary_bytes < (self.localized_bytes + self.lent_bytes) * RETURN_BELOW_SHARE:
            self.lent_bytes = 0
        wanted = min(expected - self.localized_bytes, self.pool_bytes)
        self.lent_bytes = max(self.lent_bytes, wanted)
