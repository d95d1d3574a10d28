"""One shuffle: the outputs of a stage or a Tez edge, and what its fetches and probes show."""

from collections.abc import Iterator, Sequence
from enum import Enum
from itertools import takewhile

from hadvise.common.units import NEVER, PAGE_BYTES
from hadvise.formats.names import MAPREDUCE_SHUFFLE
from hadvise.worker.model.shuffle.orders import ReducerOrders
from hadvise.worker.model.shuffle.output import Output
from hadvise.worker.model.shuffle.queues import Queues
from hadvise.worker.model.shuffle.reading import Reading
from hadvise.worker.model.shuffle.sentinels import Sentinels
from hadvise.worker.model.shuffle.window import Window
from hadvise.worker.model.temporary import Stage

# With no fetch for this long, or for twice its longest pause so far, a shuffle has fallen quiet.
QUIET_S = 30
# An output with as many fetches as segments is taken to be done after this long without another.
# The count alone is no proof: there are retries, and servers that open it twice for each fetch.
DONE_AFTER_S = 2
# Where tasks read whole outputs, no more than this share of the outputs is opened again later.
RETRIED_SHARE = 1 / 4
# A task that reads a whole output may close it between two segments, for no longer than this.
REOPENED_WITHIN_S = 0.3
# One reducer's misses do not add up to this share of an output, unless it reads all of it.
WHOLE_READ_SHARE = 1 / 8
# More outputs than this are seldom open at once for tasks that read them whole.
FIRST_FETCHED_OUTPUTS = 6


class State(Enum):
    WAITING = "waiting"
    """For its first reducers, or for their next wave."""
    FETCHING = "fetching"
    FINISHED = "finished"


class Shuffle:
    def __init__(self, application: str, name: str, partitions: int) -> None:
        self.application, self.name, self.partitions = application, name, partitions
        self.state = State.WAITING
        self.outputs: dict[Output, tuple[int, int, int, int]] = {}
        """With what each has added to the next four."""
        self.size_bytes = self.cached_bytes = self.dirty_bytes = self.segments = 0
        self.fetches, self.memory_fetches = 0, 0.0
        self.written_at = self.fetched_at = self.began_at = NEVER
        self.quiet_s: float = QUIET_S
        self.orders = ReducerOrders(partitions, is_tez=name.startswith("vertex_"))
        self.reading, self.queues, self.sentinels = Reading(partitions), Queues(), Sentinels()
        self.fully_fetched: set[Output] = set()
        self._counted_out: dict[Output, float] = {}
        """Those that may have had all their fetches, with the time of the last. It is in order."""
        self.cold_indexes: dict[Output, None] = {}

    @property
    def count(self) -> float:
        """The mean number of fetches of an output, as if none had empty partitions."""
        return self.reading.fetches * self.partitions / max(1, self.segments)

    @property
    def progress(self) -> float:
        if self.reading.takes_whole_outputs:
            return self.reading.fetched_outputs / len(self.outputs)
        return min(1, self.reading.window.position(self.count) / self.partitions)

    @property
    def fetch_bytes(self) -> float:
        """Of a mean fetch."""
        output_bytes = self.size_bytes / len(self.outputs)
        if self.reading.takes_whole_outputs:
            return output_bytes
        segment_bytes = self.size_bytes / max(1, self.segments)
        fetch_bytes = segment_bytes * self.reading.window.partitions_per_fetch
        return min(output_bytes, max(PAGE_BYTES, fetch_bytes))

    @property
    def has_window(self) -> bool:
        """Not until some fetches have ended. Tasks that read whole outputs show that sooner."""
        reading = self.reading
        is_wide = reading.fetched_outputs >= min(FIRST_FETCHED_OUTPUTS, len(self.outputs) / 4)
        return (is_wide or reading.window.known) and not reading.takes_whole_outputs

    @property
    def is_complete(self) -> bool:
        """Asked once it has fallen quiet. A pause between two waves of reducers is no end."""
        if self.reading.takes_whole_outputs:
            return self.progress >= 0.9
        if self.reading.window.known:
            return self.reading.head >= self.partitions
        # Only MapReduce always takes one partition in a fetch.
        least = self.segments * 0.9 if self.name == MAPREDUCE_SHUFFLE else len(self.outputs)
        return self.reading.fetches >= min(least, self.segments)

    def stage_of(self, output: Output) -> Stage:
        if self.state is State.FINISHED:
            return Stage.SPENT
        if output in self.fully_fetched:
            return Stage.FETCHED
        is_windowed = self.state is State.FETCHING and not self.reading.takes_whole_outputs
        return Stage.FETCHING if is_windowed else Stage.WAITING

    @property
    def first_wanted_turn(self) -> int:
        """A hot partition's long segments are prefetched only as their fetches begin."""
        return max(self.reading.tail, self.orders.best.hot_turns * (self.state is State.FETCHING))

    def tail_in(self, output: Output) -> int:
        return output.layout.position_of(self.first_wanted_turn)

    def needs_index(self, output: Output) -> bool:
        is_outdated = output.index_fits and output.layout.order != self.orders.chosen
        return bool(output.index_fits is None or is_outdated)

    def add(self, output: Output) -> None:
        self.outputs[output] = 0, 0, 0, 0
        self._count_fetches(output, 1)
        self.update(output)

    def remove(self, output: Output) -> None:
        self._count_fetches(output, -1)
        self._total(output, (0, 0, 0, 0))
        del self.outputs[output]
        self.cold_indexes.pop(output, None)
        self.sentinels.emptied.pop(output, None)
        self._forget_fetches(output)
        self.queues.put(output, 0, wanted=False)

    def update(self, output: Output) -> None:
        """Bring the totals and the queues up to date with one output."""
        file = output.file
        cached_bytes, dirty_bytes, _ = file.residency
        self._total(output, (file.size, cached_bytes, dirty_bytes, output.layout.segments))
        done = output in self.fully_fetched
        is_known = output.index_fits is not False and output.layout.order == self.orders.chosen
        wanted = file.visible and is_known and not (done or output in self.sentinels.emptied)
        self.queues.put(output, self.reading.middle, wanted=wanted)

    def newly_done(self, now: float) -> Iterator[Output]:
        entries = takewhile(lambda entry: now - entry[1] > DONE_AFTER_S, self._counted_out.items())
        for output, _ in list(entries):
            del self._counted_out[output]
            if not self.reading.window.known or self.reading.head >= self.partitions:
                self.fully_fetched.add(output)
                yield output

    def forget_orders(self) -> None:
        self.orders = ReducerOrders(self.partitions, is_tez=self.orders.is_tez)

    def begin_again(self) -> None:
        """Forget the count and the window, as when a later stage reads the same shuffle."""
        self.reading = Reading(self.partitions)
        for output in self.outputs:
            output.fetches = output.fetches_at_probe = output.missed_bytes = 0
            self._forget_fetches(output)

    def fetched(self, output: Output, count: int, *, is_open: bool, now: float) -> None:
        reading = self.reading
        if reading.takes_whole_outputs and output.fetches and now > output.read_until:
            reading.revisits += 1
            reading.takes_whole_outputs = reading.revisits < reading.fetched_outputs * RETRIED_SHARE
        reading.fetched_outputs += bool(count and not output.fetches)
        output.fetches += count
        reading.fetches += count
        self._forget_fetches(output)
        if reading.takes_whole_outputs and not is_open:
            self.fully_fetched.add(output)
        elif output.fetches >= output.layout.segments > 1:  # A broadcast's one is never done.
            self._counted_out[output] = now
        # If its close is lost, the fetch ends when the shuffle would have fallen quiet.
        wait_s = QUIET_S if is_open else REOPENED_WITHIN_S * reading.takes_whole_outputs
        output.read_until = now + wait_s

    def hit_chance(self, output: Output) -> float:
        """That a fetch now finds its range cached, or on its way."""
        reading, layout = self.reading, output.layout
        if reading.takes_whole_outputs:
            return output.held.size_bytes / max(1, layout.size)
        ready = layout.turn_at(output.ready_to)
        return min(1, max(0, (ready - reading.tail) / max(1, reading.head - reading.tail)))

    def shows_whole_outputs(self, output: Output) -> bool:
        """A reader has gone on past the middle of one output, while most have had no fetch."""
        size, reading = output.layout.size, self.reading
        is_early = reading.fetched_outputs * 2 < len(self.outputs) and not reading.revisits
        is_through = output.held.run_at(0).end * 2 > size > output.prefetched_to * 2
        return is_early and is_through and output.missed_bytes > size * WHOLE_READ_SHARE

    def sampled(self, partitions: Sequence[int]) -> None:
        """They have been fetched since the window last moved."""
        order, reading = self.orders.chosen, self.reading
        self.orders.sampled(partitions)
        if self.orders.chosen != order:
            reading.window, partitions = Window(self.partitions), self.orders.samples
        turns = sorted(map(self.orders.chosen.index, partitions))
        reading.window.sampled(turns, self.count, since=reading.count)

    def _forget_fetches(self, output: Output) -> None:
        self.fully_fetched.discard(output)
        self._counted_out.pop(output, None)

    def _count_fetches(self, output: Output, sign: int) -> None:
        self.reading.fetches += sign * output.fetches
        self.reading.fetched_outputs += sign * bool(output.fetches)

    def _total(self, output: Output, new: tuple[int, int, int, int]) -> None:
        old, self.outputs[output] = self.outputs[output], new
        self.size_bytes += new[0] - old[0]
        self.cached_bytes += new[1] - old[1]
        self.dirty_bytes += new[2] - old[2]
        self.segments += new[3] - old[3]
