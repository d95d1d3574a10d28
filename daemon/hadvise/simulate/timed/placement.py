"""Where an input's blocks lie. By arithmetic, so that a node finds its own without an index."""

import random

from hadvise.simulate.hardware import Hardware


class ReplicaPlacement:
    """Replica r of block b is on node (b + offsets[r]) mod nodes."""

    __slots__ = ("_block_bytes", "_last_bytes", "_nodes", "_salt", "blocks", "offsets")

    def __init__(self, key: int, size: int, hardware: Hardware, nodes: int) -> None:
        rng = random.Random(key)
        self._block_bytes, self._nodes = hardware.block_bytes, nodes
        self.blocks = -(-size // hardware.block_bytes)
        self._last_bytes = size - (self.blocks - 1) * hardware.block_bytes
        self.offsets = rng.sample(range(nodes), min(hardware.replicas, nodes))
        self._salt = rng.getrandbits(16)

    def size_of(self, block: int) -> int:
        return self._block_bytes if block < self.blocks - 1 else self._last_bytes

    def replicas_of(self, block: int) -> list[int]:
        return [(block + offset) % self._nodes for offset in self.offsets]

    def is_on(self, block: int, node: int) -> bool:
        return (node - block) % self._nodes in self.offsets

    def spindle_of(self, block: int, node: int) -> int:
        """A DataNode fills its disks in turn."""
        return self._salt + block // self._nodes + self.offsets.index((node - block) % self._nodes)
