"""All shuffles of the node, and what follows for them from fetches, probes and our actions."""

from collections import OrderedDict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import islice

from hadvise.common.ranges import Ranges
from hadvise.common.rate_limiter import RateLimiter
from hadvise.common.units import NEVER, Span
from hadvise.formats.index import Index, count_partitions
from hadvise.formats.names import PUSHED_SHUFFLE
from hadvise.worker.file import File, FileSet
from hadvise.worker.model.files import FileTable
from hadvise.worker.model.shuffle.layout import OutputLayout
from hadvise.worker.model.shuffle.orders import MAX_ENTRIES
from hadvise.worker.model.shuffle.output import Output
from hadvise.worker.model.shuffle.partners import Partners
from hadvise.worker.model.shuffle.shuffle import QUIET_S, Shuffle, State
from hadvise.worker.model.shuffle.window import MIN_SAMPLES
from hadvise.worker.model.temporary import Stage

# Fetches come by the thousand a second, so only some are followed by a probe.
PROBE_AFTER_S, PROBES_PER_S = 0.5, 15
# For each output that the kernel has reclaimed, so many more are probed.
RECLAIM_SPREADS_TO = 4
# When a shuffle changes its state or its order, so many of its outputs follow in each tick.
REVISITED_PER_TICK = 256
# No reducer is expected after this long, however few have come.
MAX_QUIET_S = 600


class Shuffles:
    def __init__(self, files: FileTable) -> None:
        self.partners = Partners(files)
        self.by_name: dict[tuple[str, str, int], Shuffle] = {}
        self.of: OrderedDict[File, tuple[Shuffle, Output]] = OrderedDict()
        """The output that has gone longest without a probe comes first."""
        self.fetching: OrderedDict[Shuffle, None] = OrderedDict()
        """The last to be fetched is last."""
        self.waiting: OrderedDict[Shuffle, float] = OrderedDict()
        """Since when. The last to get an output, or to fall quiet, is last."""
        self.begun: dict[Output, Ranges] = {}
        """What fetches that are still under way have just read from the disk."""
        self.begun_prefetched_at = NEVER
        self.fetches, self.memory_fetches = 0, 0.0
        self.unseen_bytes = 0
        """The memory that prefetches have taken, beyond what the files' records show."""
        self._entries = 0
        self._entries_of: OrderedDict[Shuffle, int] = OrderedDict()
        """What the orders hold."""
        self._revisited: FileSet = {}
        self._suspects = RateLimiter(REVISITED_PER_TICK, 2 * PROBES_PER_S)
        self._probes = RateLimiter(2 * PROBES_PER_S, PROBES_PER_S)

    def stage_of(self, file: File) -> Stage:
        return found[0].stage_of(found[1]) if (found := self.of.get(file)) else Stage.WAITING

    def is_sentinel(self, file: File) -> bool:
        found = self.of.get(file)
        return found is not None and found[1] in found[0].sentinels.emptied

    def is_being_read(self, file: File, now: float) -> bool:
        return (found := self.of.get(file)) is not None and now < found[1].read_until

    def needs_index(self, file: File) -> bool:
        return (found := self.of.get(file)) is not None and found[0].needs_index(found[1])

    def has_cold_index(self, file: File) -> bool:
        """A probe could not read it. One follows once the index has been brought in."""
        shuffle, output = self.of[file]
        return output in shuffle.cold_indexes

    def may_probe(self, file: File, now: float) -> bool:
        return now - file.probed_at > PROBE_AFTER_S and self._probes.take(now) is not None

    def suspects_of_reclaim(self, now: float) -> Iterator[File]:
        """The kernel has reclaimed one output, and seldom takes only one."""
        for file in list(islice(self.of, RECLAIM_SPREADS_TO)):
            if now - file.probed_at > PROBE_AFTER_S and self._suspects.take(now) is not None:
                self.of.move_to_end(file)
                yield file

    # Membership.

    def join(self, file: File, index: File, fetches: int, now: float) -> None:
        """The edges of a Tez vertex differ in nothing that we see but their count of partitions."""
        if partitions := count_partitions(index.path.rpartition("/")[2], index.size):
            # A merged file of push-based shuffle is one partition. Its index lists its chunks.
            partitions = 1 if file.role.shuffle.startswith(PUSHED_SHUFFLE) else partitions
            layout = OutputLayout.even(partitions, file.size)
            self._add(Output(file, layout, held=file.runs, fetches=fetches), partitions, now)

    def _add(self, output: Output, partitions: int, now: float) -> None:
        name = self.partners.application(output.file), output.file.role.shuffle, partitions
        if not (shuffle := self.by_name.get(name)):
            shuffle = self.by_name[name] = Shuffle(*name)
        if shuffle.state is not State.FETCHING:  # Its maps go on, or are being run again.
            self._set_state(shuffle, State.WAITING, now)
        shuffle.add(output)
        shuffle.written_at = max(shuffle.written_at, output.file.written_at)
        self.of[output.file] = shuffle, output
        self.unseen_bytes += output.unseen.size_bytes
        if output.fetches:
            self.active(shuffle, now)

    def leave(self, file: File) -> None:
        self._revisited.pop(file, None)
        if not (found := self.of.pop(file, None)):
            return
        shuffle, output = found
        shuffle.remove(output)
        self.unseen_bytes -= output.unseen.size_bytes
        self.begun.pop(output, None)
        if not shuffle.outputs:
            del self.by_name[shuffle.application, shuffle.name, shuffle.partitions]
            self.fetching.pop(shuffle, None)
            self.waiting.pop(shuffle, None)
            self._count_entries(shuffle, 0)

    def index_read(self, file: File, index_file: File | None, index: Index, now: float) -> None:
        with self.changing(file) as (shuffle, output):
            shuffle.cold_indexes.pop(output, None)
            is_first, output.index_fits = output.index_fits is None, bool(index.offsets)
            offsets = index.offsets
            if not offsets:
                return
            if len(offsets) - 1 != shuffle.partitions:  # They are a merged file's chunks.
                offsets = [
                    file.size * n // shuffle.partitions for n in range(shuffle.partitions + 1)
                ]
            elif is_first:
                with self._ordering(shuffle):
                    shuffle.orders.add(index, len(shuffle.outputs))
            output.laid_out(OutputLayout.of(offsets, shuffle.orders.chosen))
        is_proved = index.offsets[-1] == file.size
        if index_file and is_proved and (dropped := self.partners.join(file, index_file)):
            self._rename(dropped, now)

    def _rename(self, application: str, now: float) -> None:
        for shuffle in [s for s in self.by_name.values() if s.application == application]:
            for output in list(shuffle.outputs):
                self.leave(output.file)
                self._add(output, shuffle.partitions, now)

    def index_probed(self, file: File, *, cold: bool) -> None:
        shuffle, output = self.of[file]
        if cold:
            shuffle.cold_indexes[output] = None
        else:
            shuffle.cold_indexes.pop(output, None)

    @contextmanager
    def changing(self, file: File) -> Iterator[tuple[Shuffle, Output]]:
        """Around any change of what an output holds, to keep the totals and the queues right."""
        shuffle, output = self.of[file]
        self.unseen_bytes -= output.unseen.size_bytes
        try:
            yield shuffle, output
        finally:
            self.unseen_bytes += output.unseen.size_bytes
            shuffle.update(output)

    @contextmanager
    def _ordering(self, shuffle: Shuffle) -> Iterator[None]:
        order = shuffle.orders.chosen
        yield
        if shuffle.orders.chosen != order:
            self._revisit(shuffle)
        self._count_entries(shuffle, shuffle.orders.entries(len(shuffle.outputs)))
        while self._entries > MAX_ENTRIES:  # The longest idle go back to partition order.
            self._count_entries(oldest := next(iter(self._entries_of)), 0)
            oldest.forget_orders()
            self._revisit(oldest)

    def _count_entries(self, shuffle: Shuffle, entries: int) -> None:
        self._entries += entries - self._entries_of.pop(shuffle, 0)
        if entries:
            self._entries_of[shuffle] = entries

    # Readings.

    def active(self, shuffle: Shuffle, now: float) -> None:
        """An event or a probe has shown a fetch."""
        if shuffle.state is not State.FETCHING:
            if shuffle.state is State.FINISHED and shuffle.progress >= 0.9:
                self.begin_again(shuffle)
            elif shuffle.fetched_at > shuffle.written_at:
                pause_s = now - shuffle.fetched_at
                shuffle.quiet_s = min(max(shuffle.quiet_s, 2 * pause_s), MAX_QUIET_S)
            shuffle.began_at = now
            self._set_state(shuffle, State.FETCHING, now)
        shuffle.fetched_at = now
        self.fetching.move_to_end(shuffle)

    def fetched(self, file: File, count: int, now: float, *, is_open: bool, advising: bool) -> None:
        shuffle, output = self.of[file]
        self.active(shuffle, now)
        reading = shuffle.reading
        is_reread = reading.takes_whole_outputs and output.fetches and now > output.read_until
        if is_reread and shuffle.is_complete:
            self.begin_again(shuffle)
        hits = count * shuffle.hit_chance(output)
        if not advising:  # What counts as on its way may only have been planned.
            hits = min(hits, count * file.residency.cached / max(1, file.size))
        for totals in (self, shuffle):
            totals.fetches += count
            totals.memory_fetches += hits
        was_whole = shuffle.reading.takes_whole_outputs
        shuffle.fetched(output, count, is_open=is_open, now=now)
        if shuffle.reading.takes_whole_outputs != was_whole:
            self._revisit(shuffle)

    def sampled(self, shuffle: Shuffle, partitions: Sequence[int]) -> None:
        reading, window = shuffle.reading, shuffle.reading.window
        if window.has_ended(shuffle.count):
            turns = map(shuffle.orders.chosen.index, partitions)
            slope = max(1, window.partitions_per_fetch)
            reading.late_reducers.update(t // slope for t in turns if t < reading.tail / 2)
        if len(reading.late_reducers) >= MIN_SAMPLES:  # They are too many for stragglers.
            self.begin_again(shuffle)
        old_tail = shuffle.reading.tail
        with self._ordering(shuffle):
            shuffle.sampled(partitions)
        if shuffle.reading.window.head(shuffle.count) <= old_tail:
            shuffle.reading.move(shuffle.count)
            self._rewind(shuffle)

    def reads_whole_outputs(self, shuffle: Shuffle) -> None:
        shuffle.reading.takes_whole_outputs = True
        self._revisit(shuffle)

    def begin_again(self, shuffle: Shuffle) -> None:
        shuffle.begin_again()
        self._rewind(shuffle)

    def _rewind(self, shuffle: Shuffle) -> None:
        for output in shuffle.outputs:
            output.ready_to = output.held.run_at(shuffle.tail_in(output)).end
            output.prefetched_to = 0
            shuffle.update(output)
        self._revisit(shuffle)

    def time_passed(self, longest_wait_s: float, now: float) -> Iterator[File]:
        """Yields the outputs whose stage or order may have changed."""
        self.begun = {
            o: runs for o, runs in self.begun.items() if o.file.probed_at > now - longest_wait_s
        }
        for shuffle in list(self.fetching):
            shuffle.reading.move(shuffle.count)
            shuffle.reading.time_passed(longest_wait_s, now)
            self._revisited.update((output.file, None) for output in shuffle.newly_done(now))
            quiet = now - max(shuffle.fetched_at, shuffle.written_at) > shuffle.quiet_s
            for output, (since, *_) in list(shuffle.sentinels.emptied.items()):
                if quiet or now - since > QUIET_S:  # It may have nothing more for any reducer.
                    del shuffle.sentinels.emptied[output]
                    shuffle.update(output)
            if quiet:
                state = State.FINISHED if shuffle.is_complete else State.WAITING
                self._set_state(shuffle, state, now)
        while self.waiting and now - next(iter(self.waiting.values())) > MAX_QUIET_S:
            self._set_state(next(iter(self.waiting)), State.FINISHED, now)
        for _ in range(min(len(self._revisited), REVISITED_PER_TICK)):
            shuffle, output = self.of[file := self._revisited.popitem()[0]]
            if output in shuffle.fully_fetched or shuffle.needs_index(output):
                shuffle.update(output)
            yield file

    def _set_state(self, shuffle: Shuffle, state: State, now: float) -> None:
        self.fetching.pop(shuffle, None)
        self.waiting.pop(shuffle, None)
        if state is State.FETCHING:
            self.fetching[shuffle] = None
        elif state is State.WAITING:
            self.waiting[shuffle] = now
        if state is not shuffle.state:
            shuffle.state = state
            self._revisit(shuffle)

    def _revisit(self, shuffle: Shuffle) -> None:
        self._revisited.update((output.file, None) for output in shuffle.outputs)


def unread_bytes(shuffle: Shuffle, output: Output, held: Ranges) -> int:
    """Of `held`, what we have prefetched for reducers that have yet to come."""
    reading, layout = shuffle.reading, output.layout
    if shuffle.stage_of(output) is not Stage.FETCHING:
        return 0
    if reading.head - reading.tail < shuffle.partitions:
        return held.bytes_in(Span(layout.position_of(reading.head), output.prefetched_to))
    unfetched_share = max(0, 1 - output.fetches / max(1, layout.segments))
    return int(held.bytes_in(Span(0, output.prefetched_to)) * unfetched_share)
