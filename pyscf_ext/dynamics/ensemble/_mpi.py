"""The tasks of an ensemble, dealt out to MPI ranks."""

import json
from collections.abc import Callable

import numpy as np

from pyscf_ext._mpi import Communicator, communicator


def rank_of(comm: Communicator | None) -> int:
    return 0 if comm is None else communicator(comm).rank


def shared(comm: Communicator | None, count: int, work: Callable[[range], list[str]]) -> list[str]:
    """One text for each of `count` tasks, on every rank. `work` does those of this rank."""
    if comm is None:
        return work(range(count))
    team = communicator(comm)
    with team.guard():
        mine = json.dumps(work(range(team.rank, count, team.size))) + "\n"
        lines = team.allgather(np.frombuffer(mine.encode(), np.uint8)).tobytes().splitlines()
    texts = [json.loads(line) for line in lines]
    return [texts[index % team.size][index // team.size] for index in range(count)]
