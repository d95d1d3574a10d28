"""The core, and nodes that do just as they are told, on a clock of our own."""

import random

from msgspec.structs import astuple

from bench.rig.namenode import Files
from hadvise.api.cluster import Change, RequestError
from hadvise.config.coordinator import Options
from hadvise.coordinator.core import views
from hadvise.coordinator.core.catalog import LocatedBlock, LocatedFile
from hadvise.coordinator.core.core import Core
from hadvise.coordinator.core.inventory import Inventory, InventoryQuery
from hadvise.coordinator.core.jobs import Application
from hadvise.coordinator.core.pin_list import PinList
from hadvise.worker.agent.session import Capacity, Identity, Session

POOL, SIZE = "BP-1-127.0.0.1-1", 100


def name(block):
    return f"{POOL}:blk_{block.id}"


class Node:
    def __init__(self, number, ram, ssd):
        self.id, self.offer, self.temporary = f"n{number}", [ram * SIZE, ssd * SIZE], {}
        self.kept = {}
        """When each tier and block's pin ends, or 0."""
        self.pin_ids = {}
        self.session, self.away, self.fetches, self.fetched = None, False, True, []

    def report(self, now):
        if not self.session:
            kept, self.kept = self.kept, {}
            listed = (
                Change("has", *copy, SIZE, "", max(0, round(end - now)), self.pin_ids.get(copy, 0))
                for copy, end in sorted(kept.items(), key=lambda pair: -pair[1])
            )
            self.session = Session(listed)
        return self.session.report(
            Identity(self.id, self.id, pools=(POOL,)), Capacity(*self.offer, dict(self.temporary))
        )

    def obey(self, reply, now):
        self.session.answered(reply)
        for verb, tier, block, pinned_s, _, pin_id, *_ in map(astuple, reply.orders):
            self.pin_ids[tier, block] = pin_id
            if verb == "drop":
                self.kept.pop((tier, block), None)
            elif verb == "keep" or self.fetches:
                self.kept[tier, block] = now + pinned_s if pinned_s else 0
                if verb != "keep":
                    self.fetched.append((verb, block))
                    self.session.report_change(Change("has", tier, block, SIZE, "", pinned_s))


class Model:
    def __init__(self, nodes=3, ram=4, ssd=0, **options):
        self.options, self.now, self.rng = (
            Options(None, namenodes=("unused",), **options),
            0,
            random.Random(1),
        )
        self.nodes = [Node(number, ram, ssd) for number in range(nodes)]
        self.files, self.next_id, self.loss, self.late = Files(), 1, 0, []
        self.names_blocks, self.stored = True, PinList()
        self.restart()
        self.run(2)

    def restart(self):
        self.core = Core(self.options)
        self.core.pins.take(self.stored)

    def _store(self, pins):
        self.stored = pins
        self.core.pins.take(pins)

    def file(self, path, blocks, replicas=2):
        ids, count = range(self.next_id, self.next_id + blocks), len(self.nodes)
        self.next_id += blocks
        located = [
            LocatedBlock(n, SIZE, [(f"n{(n + r) % count}",) * 2 for r in range(replicas)])
            for n in ids
        ]
        self.files.append(LocatedFile(path, POOL, located))
        return self.files[-1]

    def read(self, file, job="", replica=0, blocks=slice(None), seconds=4):
        for block in file.blocks[blocks]:
            node = self.nodes[int(block.replicas[replica][0][1:])]
            tier = next((t for t in ("ram", "ssd") if (t, name(block)) in node.kept), "disk")
            if node.session:
                node.session.report_change(Change("read", tier, name(block), SIZE, job))
        self.run(seconds)

    def yarn(self, job, state, containers=1, core_s=10, kind="report 2026-01-05", who=()):
        self.core.jobs.listed([Application(job, kind, state, containers, core_s, *who)], self.now)

    def ask(self, job, file):
        return self.core.locate(job, [(POOL, block.id, SIZE) for block in file.blocks], self.now)

    def _send(self, report):
        try:
            return self.core.report(report, self.now, busy=self.rng.random() < self.loss)
        except RequestError:
            return None

    def _exchange(self, node):
        report, chance = node.report(self.now), self.rng.random
        if chance() < self.loss:
            self.late.append(report)
        if self.late and chance() < self.loss:
            self._send(self.late.pop(self.rng.randrange(len(self.late))))
        if chance() >= self.loss:
            reply, is_heard = self._send(report), chance() >= self.loss
            if is_heard and reply:
                node.obey(reply, self.now)
            elif is_heard:
                node.session = None

    def run(self, seconds):
        for _ in range(seconds):
            self.now += 1
            for node in self.nodes:
                if not node.away:
                    self._exchange(node)
            while self.core.backlog and self.rng.random() > self.loss:
                self.core.catch_up(self.now)
            self._name_blocks()
            self.step()

    def step(self):
        list(self.core.stepping(self.now))

    def _name_blocks(self):
        changes = self.core.changes
        if lookups := changes.lookups.get(POOL):
            lookups.available = self.names_blocks
            for block in changes.to_ask(POOL, 1000) if self.names_blocks else ():
                if block in lookups.waiting:
                    changes.learn(self.files.file_at(self.files.path_of(block)), self.now)

    def warm(self, file):
        [known] = self.core.learn([file], self.now)
        self.core.check_room_to_warm(known.size)
        list(self.core.warming([known], self.now))

    def pin(self, file, ttl_s):
        [known] = self.core.learn([file], self.now)
        if known not in self.core.pins.by_file:
            self.core.pins.check_quota(1, known.size)
        self._store(self.stored.with_file(self.core.pins.file_pin(known, self.now + ttl_s), ()))
        self.core.pins.pin(known, self.now)

    def unpin(self, path):
        self._store(self.stored.without(path, self.core.pins.singly_pinned(self.stored, path)))
        self.core.pins.review(list(self.core.pins.by_file), self.now)

    def table(self, path, files, blocks=1):
        """Returns all of its blocks, as if of one file."""
        parts = [self.file(f"{path}/part-{number}", blocks) for number in range(files)]
        return LocatedFile(path, POOL, [block for part in parts for block in part.blocks])

    def listed(self, **query):
        def describe(files):
            return [views.file_details(self.core, file) for file in files]

        return Inventory(self.core, self.now).files(InventoryQuery(**query), describe).files

    def totals(self, **query):
        return Inventory(self.core, self.now).totals(InventoryQuery(**query), lambda _: {}).groups

    def copies(self, file, tier="ram"):
        """For each block, by what the nodes really have."""
        return [
            sum((tier, name(block)) in node.kept for node in self.nodes) for block in file.blocks
        ]

    def shares(self):
        return {file.path or file.block: file.cached_share for file in self.listed()}

    def check_books(self):
        core = self.core
        booked = {
            (core.nodes.ids[node], tier.medium, core.catalog.name(block))
            for file in core.catalog.files.values()
            for tier, block, node in core.placement.copies_of(file)
        }
        assert booked == {(node.id, *copy) for node in self.nodes for copy in node.kept}
        for tier in core.placement.tiers:
            assert tier.planned_bytes.total() == tier.cache.state.used_bytes
            assert not tier.awaited_bytes
        held = {block for node in self.nodes for _, block in node.kept}
        assert sum(file.cached_bytes for file in self.listed()) == len(held) * SIZE
        for node in self.nodes:
            for tier, offer in zip(("ram", "ssd"), node.offer, strict=True):
                assert sum(copy[0] == tier for copy in node.kept) * SIZE <= offer
