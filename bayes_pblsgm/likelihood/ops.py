"""Thin PyTensor Ops around the compiled functions."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from numba.extending import register_jitable
from pytensor.gradient import DisconnectedType, disconnected_type, grad_not_implemented
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.op import Op
from pytensor.graph.rewriting.basic import node_rewriter
from pytensor.graph.traversal import ancestors
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_default_op_cache_key
from pytensor.tensor.rewriting.basic import register_specialize

from bayes_pblsgm.errors import InputError
from bayes_pblsgm.likelihood.bounds import OTHER_DATA
from bayes_pblsgm.likelihood.group_bounds import bound_groups, bound_groups_pullback
from bayes_pblsgm.likelihood.jit import SOURCE_KEY
from bayes_pblsgm.likelihood.packing import linked_kernel, unpack
from bayes_pblsgm.likelihood.rotations import cholesky, cholesky_pullback


class _CompiledOp(Op):
    """An Op whose Python and numba implementations are both `compute`."""

    __props__ = ()
    output_ndims: tuple[int, ...]
    compute: Any

    def make_node(self, *inputs: Any) -> Apply:
        outputs = [pt.tensor(dtype="float64", shape=(None,) * ndim) for ndim in self.output_ndims]
        return Apply(self, [pt.as_tensor_variable(value) for value in inputs], outputs)

    def perform(self, node: Apply, inputs: Sequence[Any], storage: list[list[Any]]) -> None:
        results = self.compute(*(np.require(value, requirements=["C", "W"]) for value in inputs))
        for cell, result in zip(storage, results if len(storage) > 1 else [results], strict=True):
            cell[0] = result


@register_funcify_default_op_cache_key(_CompiledOp)
def _funcify(op: _CompiledOp, **kwargs: Any) -> tuple[Any, int]:
    return numba_njit(op.compute), int(SOURCE_KEY, 16)


class VineCholesky(_CompiledOp):
    """`rotations.cholesky`."""

    output_ndims = (2,)

    @staticmethod
    def compute(sd: np.ndarray, shares: np.ndarray, plan: np.ndarray, mixing: np.ndarray) -> np.ndarray:
        return cholesky(sd.copy(), shares.copy(), plan.copy(), mixing.copy())

    def infer_shape(self, node: Apply, shapes: Any) -> Any:
        return [(shapes[0][0], shapes[0][0])]

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[True], [True], [False], [False]]

    def pullback(self, inputs: Sequence[Variable], outputs: Any, cotangents: Any) -> Any:
        return [*VinePullback().make_node(*inputs, cotangents[0]).outputs, disconnected_type(), disconnected_type()]


class VinePullback(_CompiledOp):
    """`rotations.cholesky_pullback`."""

    output_ndims = (1, 1)

    @staticmethod
    def compute(
        sd: np.ndarray, shares: np.ndarray, plan: np.ndarray, mixing: np.ndarray, in_chol: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        return cholesky_pullback(sd.copy(), shares.copy(), plan.copy(), mixing.copy(), in_chol.copy())

    def infer_shape(self, node: Apply, shapes: Any) -> Any:
        return shapes[:2]


class BoundGroups(_CompiledOp):
    """`group_bounds.bound_groups`."""

    output_ndims = (1,)

    @staticmethod
    def compute(location: np.ndarray, limits: np.ndarray, movers: np.ndarray) -> np.ndarray:
        return bound_groups(location.copy(), limits.copy(), movers.copy())

    def infer_shape(self, node: Apply, shapes: Any) -> Any:
        return shapes[:1]

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[True], [False], [False]]

    def pullback(self, inputs: Sequence[Variable], outputs: Any, cotangents: Any) -> Any:
        return [BoundGroupsPullback()(*inputs, cotangents[0]), disconnected_type(), disconnected_type()]


class BoundGroupsPullback(_CompiledOp):
    """`group_bounds.bound_groups_pullback`."""

    output_ndims = (1,)

    @staticmethod
    def compute(location: np.ndarray, limits: np.ndarray, movers: np.ndarray, grad: np.ndarray) -> np.ndarray:
        return bound_groups_pullback(location.copy(), limits.copy(), movers.copy(), grad.copy())

    def infer_shape(self, node: Apply, shapes: Any) -> Any:
        return shapes[:1]


@register_jitable
def _evaluate(by_value: bool, inputs: tuple[np.ndarray, ...]) -> Any:
    weights, location, chol, scores, values, observed = inputs[:6]
    if values.shape != observed.shape:
        raise InputError(OTHER_DATA)
    if len(observed) == len(inputs[6]) == 0:  # The prior alone, which would spend half its time setting the kernel up.
        return np.zeros(0), np.zeros(len(location)), np.zeros(chol.shape), np.zeros(scores.shape), values.copy()
    basis, program, blocks = unpack(observed, inputs[6:])
    parameters = location.copy(), chol.copy(), scores.copy().reshape((1, *scores.shape))
    data = np.ascontiguousarray(values), weights.copy(), np.zeros((0, 0, 0))
    found = linked_kernel(*parameters, *data, basis, program, blocks, bool(by_value), bool(0))
    return found[0][0], found[1], found[2], found[3][0] if len(weights) else np.zeros(scores.shape), found[5]


class LogDensity(_CompiledOp):
    """The kernel. Inputs: (1 or 0, person) weights, location, chol, scores, values, observed cells, then `pack`.

    Outputs: each person's log density, then the gradients of their weighted sum in location, chol
    and scores. With no row of weights the gradients are skipped, and are zero.
    """

    output_ndims: tuple[int, ...] = (1, 1, 2, 2)

    @staticmethod
    def compute(*inputs: np.ndarray) -> tuple[np.ndarray, ...]:
        return _evaluate(False, inputs)[:4]

    def infer_shape(self, node: Apply, shapes: Any) -> Any:
        return [shapes[4][:1], *shapes[1 : len(self.output_ndims)]]

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[1 <= position <= 4] * len(self.output_ndims) for position in range(len(node.inputs))]

    def pullback(self, inputs: Sequence[Variable], outputs: Any, cotangents: Any) -> Any:
        if not all(isinstance(cotangent.type, DisconnectedType) for cotangent in cotangents[1:]):
            raise NotImplementedError("The growth likelihood has no second derivatives.")
        gradients = self.make_node(cotangents[0][None], *inputs[1:]).outputs[1:]
        if len(gradients) < 4:
            gradients.append(grad_not_implemented(self, 4, inputs[4]))
        return [disconnected_type(), *gradients, *(disconnected_type() for _ in inputs[5:])]


class LogDensityByValue(LogDensity):
    """With the gradient in the values as a further output, for a model in which some of them are parameters."""

    output_ndims = (1, 1, 2, 2, 3)

    @staticmethod
    def compute(*inputs: np.ndarray) -> tuple[np.ndarray, ...]:
        return _evaluate(True, inputs)


@register_specialize
@node_rewriter([LogDensity])
def share_forward_pass(fgraph: Any, node: Apply) -> Any:
    """Take the log densities from the node that computes their gradient, which finds them anyway."""
    if any(fgraph.clients[output] for output in node.outputs[1:]):
        return None
    for other, _ in fgraph.clients[node.inputs[1]]:
        twin = other is not node and other.op == node.op and other.inputs[1:] == node.inputs[1:]
        if twin and node.outputs[0] not in ancestors([other.inputs[0]]):
            return {node.outputs[0]: other.outputs[0]}
    return None
