"""Turn traced expressions into instructions on numbered registers, and run those in NumPy.

An instruction is an `Operation`, the registers of its result and three operands, and for each of those four a flag:
1 if it holds a number for each visit, and 0 if one for the person.
"""

from collections.abc import Sequence
from itertools import count
from typing import Any, NamedTuple

import numpy as np

from bayes_pblsgm.kernel.trace.tracing import IN_NUMPY, Expression, Operand, Operation, ancestors

_ARITY = {Operation.ABSOLUTE: 1, Operation.SIGN: 1, Operation.EXP: 1, Operation.LOG: 1, Operation.WHERE: 3}


class _Step(NamedTuple):
    """`result` is an output's register, or an expression that needs one for a while."""

    operation: Operation
    result: Expression | int
    timed: bool
    operands: tuple[Operand, ...]


class Assembler:
    """Collects passes that run one after another, and may share what they compute."""

    def __init__(self) -> None:
        self._fixed: dict[int, int] = {}  # Registers by the index of their expression.
        self._done: set[int] = set()
        self._steps: list[_Step] = []
        self._ends: list[int] = []

    def read(self, start: int, inputs: Sequence[Operand]) -> None:
        """Declare `inputs`, which the caller puts in the registers from `start`."""
        self._fixed |= {item.index: i for i, item in enumerate(inputs, start) if isinstance(item, Expression)}
        self._done |= set(self._fixed)

    def write(self, start: int, outputs: Sequence[Operand], *, timed: bool) -> None:
        """Compute `outputs` into the registers from `start`."""
        for register, output in enumerate(outputs, start):
            in_place = isinstance(output, Expression) and output.timed == timed and output.index not in self._done
            for item in ancestors([output]):
                if item.index not in self._done:
                    self._steps.append(_Step(item.operation, item, item.timed, item.operands))
                    self._done.add(item.index)
            if in_place and isinstance(output, Expression):
                self._fixed[output.index] = register
            else:
                self._steps.append(_Step(Operation.ADD, register, timed, (output, 0.0)))

    def end_pass(self) -> None:
        self._ends.append(len(self._steps))

    def assemble(self, first_constant: int) -> tuple[list[np.ndarray], np.ndarray]:
        """Each pass's (instruction, 9) array, and the constants. A register is reused, to stay in the cache."""
        operands = [(i, item) for i, step in enumerate(self._steps) for item in step.operands]
        last_use = {item.index: i for i, item in operands if isinstance(item, Expression)}
        constants = list(dict.fromkeys(item for _, item in operands if not isinstance(item, Expression)))
        registers, unused = dict(self._fixed), count(first_constant + len(constants))
        free: list[int] = []

        def place(item: Operand) -> tuple[int, bool]:
            if isinstance(item, Expression):
                return registers[item.index], item.timed
            return first_constant + constants.index(item), False

        rows = []
        for i, (operation, result, timed, used) in enumerate(self._steps):
            if isinstance(result, Expression) and result.index not in registers:
                registers[result.index] = free.pop() if free else next(unused)
            target = registers[result.index] if isinstance(result, Expression) else result
            numbers, flags = zip((target, timed), *map(place, (*used, used[0], used[0])[:3]), strict=True)
            rows.append([operation, *numbers, *flags])
            finished = {item.index for item in used if isinstance(item, Expression) and last_use[item.index] == i}
            free += [registers[index] for index in sorted(finished - set(self._fixed))]
        return [part.copy() for part in np.split(np.array(rows, int), self._ends[:-1])], np.array(constants, float)


def run_in_numpy(instructions: np.ndarray, registers: dict[int, Any]) -> None:
    """Follow a pass that has no sums over visits. `registers` hold arrays that broadcast."""
    for operation, target, *operands in instructions[:, :5].tolist():
        registers[target] = IN_NUMPY[operation](*(registers[i] for i in operands[: _ARITY.get(operation, 2)]))
