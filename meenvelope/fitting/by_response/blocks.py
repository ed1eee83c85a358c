"""Cutting the responses into blocks, and running some work on each, here or on workers."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from meenvelope._parallel import run_tasks
from meenvelope._typing import Array
from meenvelope.design.by_response.cells import ResponseChunk
from meenvelope.design.by_response.container import ByResponseDesign
from meenvelope.fitting.by_response.solution import Solution
from meenvelope.fitting.by_response.solvers.protocol import Block, Solver

Outcome = TypeVar("Outcome")
Job = tuple[ResponseChunk, Solution | None, Any]

_SHARED_CELLS = 2**15  # complete responses share their products, but for fewer cells a block of their own costs more


def plan(design: ByResponseDesign, solver: Solver, wanted: Array) -> list[Array]:
    """The positions in each block. They depend on the data alone, so the numbers do not depend on the workers."""
    cells, size = design.cells, solver.block_size
    shared = cells.is_complete & (np.count_nonzero(wanted & cells.is_complete) * cells.n_places >= _SHARED_CELLS)
    kinds = (np.flatnonzero(wanted & one) for one in (shared, ~shared))
    return [block for one in kinds if len(one) for block in design.cut(one, size)]


@dataclass(frozen=True)
class _Jobs(Sequence[Job]):
    """A block's values are read only when it is run, or sent to a worker."""

    design: ByResponseDesign
    solution: Solution | None
    blocks: list[Array]
    argument: Callable[[Array], Any]

    def __len__(self) -> int:
        return len(self.blocks)

    def __getitem__(self, place: Any) -> Any:
        if isinstance(place, slice):
            return _Jobs(self.design, self.solution, self.blocks[place], self.argument)
        block = self.blocks[place]
        return self.design.chunk(block), self.solution and self.solution.take(block), self.argument(block)

    def __reduce__(self) -> tuple[Any, ...]:
        return list, (list(self),)


@dataclass(frozen=True)
class _Work:
    solver: Solver
    work: Callable[[Block, Any], Any] | None

    def __call__(self, job: Job) -> Any:
        chunk, solution, argument = job
        if self.work is None or solution is None:
            return self.solver.solve(chunk)
        return self.work(Block(self.solver, chunk, solution), argument)


def solve(design: ByResponseDesign, solver: Solver, n_jobs: int | None) -> Solution:
    blocks = plan(design, solver, np.ones(len(design.cells.names), dtype=bool))
    parts = run_tasks(_Work(solver, None), _Jobs(design, None, blocks, len), n_jobs, "blocks of responses")
    solution = Solution.joined(parts, np.concatenate(blocks))
    solution.reason[list(design.emptied)] = design.why_emptied
    return solution


def run(
    design: ByResponseDesign,
    solution: Solution,
    solver: Solver,
    n_jobs: int | None,
    blocks: list[Array],
    work: Callable[[Block, Any], Outcome],
    argument: Callable[[Array], Any],
) -> list[Outcome]:
    """`work` on each fitted block, and on the `argument` for its responses."""
    return run_tasks(_Work(solver, work), _Jobs(design, solution, blocks, argument), n_jobs, "blocks of responses")
