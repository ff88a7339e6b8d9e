"""Random numbers that depend on a key alone, and not on who draws them or when."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Streams:
    """Independent generators, each named by a key of whole numbers."""

    seed: int
    key: tuple[int, ...] = ()

    def under(self, *key: int) -> "Streams":
        return Streams(self.seed, (*self.key, *map(int, key)))

    def generator(self) -> np.random.Generator:
        return np.random.Generator(np.random.SFC64(np.random.SeedSequence(self.seed, spawn_key=self.key)))
