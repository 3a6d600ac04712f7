"""Run a `Program`'s instructions on lanes. Each covers all of a block's visits, so dispatch costs little."""

import numpy as np

from bayes_pblsgm.kernel.jit import inner, spliced
from bayes_pblsgm.kernel.simd.elementary import clip, exp, log
from bayes_pblsgm.kernel.simd.lanes import LaneMatrix, Lanes, absolute, fill, if_less
from bayes_pblsgm.kernel.trace.tracing import Operation

ADD, SUBTRACT, MULTIPLY, DIVIDE, ABSOLUTE, SIGN, RAMP, RAMP_SLOPE, EXP, LOG, LESS, WHERE, DOT = range(Operation.DOT + 1)
ROUNDED, ROUNDED_SLOPE, ROUNDED_SQUARE = range(Operation.ROUNDED, Operation.ROUNDED_SQUARE + 1)


@spliced
def _costly_operation(operation: int, a: Lanes, b: Lanes, c: Lanes) -> Lanes:
    """The operations that are costly enough to be dispatched again at each visit."""
    if operation == RAMP:
        x = clip(a * b, 1.0)
        return x * (1.5 - 0.5 * x * x)
    if operation == RAMP_SLOPE:
        x = clip(a * b, 1.0)
        return (1.5 - 1.5 * x * x) * b
    if operation == ROUNDED:
        x = absolute(a) * b
        return if_less(x, 1.0, (1 / 6 + x * x * (1.5 - 2 / 3 * x)) * c, absolute(a))
    if operation == ROUNDED_SLOPE:
        x = clip(a * b, 1.0)
        return x * (3.0 - 2.0 * absolute(x))
    if operation == ROUNDED_SQUARE:
        x = 1.0 - clip(absolute(a) * b, 1.0)
        return a * (absolute(a) + x * x * x * (c * (1 / 3)))
    if operation == SIGN:
        return if_less(0.0, a, 1.0, if_less(a, 0.0, -1.0, 0.0))
    if operation == ABSOLUTE:
        return absolute(a)
    if operation == DIVIDE:
        return a / b
    if operation == LESS:
        return if_less(a, b, 1.0, 0.0)
    if operation == WHERE:
        return if_less(0.5, a, b, c)
    return exp(a) if operation == EXP else log(a)


@inner
def run(instructions: np.ndarray, registers: LaneMatrix, n_slots: int) -> None:
    """Run `instructions` on (register, slot) `registers`. A per-person value is in slot 0."""
    for i in range(len(instructions)):
        operation, result = instructions[i, 0], registers[instructions[i, 1]]
        a, b, c = registers[instructions[i, 2]], registers[instructions[i, 3]], registers[instructions[i, 4]]
        count = n_slots if instructions[i, 5] else 1
        a_step, b_step, c_step = instructions[i, 6] & 1, instructions[i, 7] & 1, instructions[i, 8] & 1
        if operation == ADD:
            for j in range(count):
                result[j] = a[j * a_step] + b[j * b_step]
        elif operation == MULTIPLY:
            for j in range(count):
                result[j] = a[j * a_step] * b[j * b_step]
        elif operation == SUBTRACT:
            for j in range(count):
                result[j] = a[j * a_step] - b[j * b_step]
        elif operation == DOT:
            total = fill(0.0)
            for j in range(n_slots):
                total += a[j * a_step] * b[j * b_step]
            result[0] = total
        else:
            for j in range(count):
                result[j] = _costly_operation(operation, a[j * a_step], b[j * b_step], c[j * c_step])
