"""Thin PyTensor Ops around the kernel's compiled functions."""

from collections.abc import Sequence
from hashlib import sha256
from pathlib import Path
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, disconnected_type, grad_not_implemented
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.op import Op
from pytensor.graph.rewriting.basic import node_rewriter
from pytensor.graph.traversal import ancestors
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_default_op_cache_key
from pytensor.tensor.rewriting.basic import register_specialize

from bayes_pblsgm.kernel.constraints.group_bounds import bound_groups, bound_groups_pullback
from bayes_pblsgm.kernel.constraints.rotations import cholesky, cholesky_pullback
from bayes_pblsgm.kernel.integrator import INTEGRATE
from bayes_pblsgm.kernel.jit import SOURCE_KEY
from bayes_pblsgm.kernel.packing import Packed

# PyTensor's cache knows nothing of an Op's source.
_VERSION = int(sha256(Path(__file__).read_bytes() + SOURCE_KEY.encode()).hexdigest()[:16], 16)
_integrate = INTEGRATE.call


class _CompiledOp(Op):
    """An Op that runs `compute`, in Python and in numba. Only its `differentiable` inputs have gradients."""

    __props__ = ()
    output_ndims: tuple[int, ...]
    differentiable = range(0)
    compute: Any

    def make_node(self, *inputs: Any) -> Apply:
        outputs = [pt.tensor(dtype="float64", shape=(None,) * ndim) for ndim in self.output_ndims]
        return Apply(self, [pt.as_tensor_variable(value) for value in inputs], outputs)

    def perform(self, node: Apply, inputs: Sequence[Any], storage: list[list[Any]]) -> None:
        results = self.compute(*(np.require(value, requirements=["C", "W"]) for value in inputs))
        for cell, result in zip(storage, results if len(storage) > 1 else [results], strict=True):
            cell[0] = result

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[position in self.differentiable] * len(node.outputs) for position in range(len(node.inputs))]


@register_funcify_default_op_cache_key(_CompiledOp)
def _funcify(op: _CompiledOp, **kwargs: Any) -> tuple[Any, int]:
    return numba_njit(op.compute), _VERSION


class VineCholesky(_CompiledOp):
    """`rotations.cholesky`."""

    output_ndims, differentiable = (2,), range(2)

    @staticmethod
    def compute(sd: np.ndarray, partials: np.ndarray, plan: np.ndarray, mixing: np.ndarray) -> np.ndarray:
        return cholesky(sd, partials, plan, mixing)

    def infer_shape(self, node: Apply, shapes: Any) -> Any:
        return [(shapes[0][0], shapes[0][0])]

    def pullback(self, inputs: Sequence[Variable], outputs: Any, cotangents: Any) -> Any:
        return [*VinePullback().make_node(*inputs, cotangents[0]).outputs, disconnected_type(), disconnected_type()]


class VinePullback(_CompiledOp):
    """`rotations.cholesky_pullback`."""

    output_ndims = (1, 1)

    @staticmethod
    def compute(sd: np.ndarray, partials: np.ndarray, plan: np.ndarray, mixing: np.ndarray, grad: np.ndarray) -> Any:
        return cholesky_pullback(sd, partials, plan, mixing, grad)

    def infer_shape(self, node: Apply, shapes: Any) -> Any:
        return shapes[:2]


class BoundGroups(_CompiledOp):
    """`group_bounds.bound_groups`."""

    output_ndims, differentiable = (1,), range(1)

    @staticmethod
    def compute(location: np.ndarray, limits: np.ndarray, movers: np.ndarray) -> np.ndarray:
        return bound_groups(location, limits, movers)

    def infer_shape(self, node: Apply, shapes: Any) -> Any:
        return shapes[:1]

    def pullback(self, inputs: Sequence[Variable], outputs: Any, cotangents: Any) -> Any:
        return [BoundGroupsPullback()(*inputs, cotangents[0]), disconnected_type(), disconnected_type()]


class BoundGroupsPullback(_CompiledOp):
    """`group_bounds.bound_groups_pullback`."""

    output_ndims = (1,)

    @staticmethod
    def compute(location: np.ndarray, limits: np.ndarray, movers: np.ndarray, grad: np.ndarray) -> np.ndarray:
        return bound_groups_pullback(location, limits, movers, grad)

    def infer_shape(self, node: Apply, shapes: Any) -> Any:
        return shapes[:1]


class Integrate(_CompiledOp):
    """`integrator.integrate`, with the arrays of its `Packed` one by one. Only the log densities are for callers."""

    output_ndims, differentiable = (1, 1, 2, 2, 1), range(1, 6)

    @staticmethod
    def compute(*inputs: np.ndarray) -> Any:
        weights, location, chol, scores, distances, values, observed, cells, censored, widths = inputs[:10]
        (table, integers, reals, key), c = inputs[10:], np.ascontiguousarray
        parameters, packed = (c(location), c(chol), c(scores), c(distances)), Packed(table, integers, reals)
        return _integrate(c(weights), *parameters, c(values), c(observed), cells, censored, widths, packed, key[0])

    def infer_shape(self, node: Apply, shapes: Any) -> Any:
        return [shapes[5][:1], *shapes[1:5]]

    def pullback(self, inputs: Sequence[Variable], outputs: Any, cotangents: Any) -> Any:
        if not all(isinstance(cotangent.type, DisconnectedType) for cotangent in cotangents[1:]):
            raise NotImplementedError("The growth likelihood has no second derivatives.")
        gradients = self.make_node(cotangents[0][None], *inputs[1:]).outputs[1:]
        of_data = grad_not_implemented(self, 5, inputs[5]), *(disconnected_type() for _ in inputs[6:])
        return [disconnected_type(), *gradients, *of_data]


@register_specialize
@node_rewriter([Integrate])
def share_forward_pass(fgraph: Any, node: Apply) -> Any:
    """Take the log densities from the node that computes their gradient, which finds them anyway."""
    if any(fgraph.clients[output] for output in node.outputs[1:]):
        return None
    for other, _ in fgraph.clients[node.inputs[1]]:
        twin = other is not node and other.op == node.op and other.inputs[1:] == node.inputs[1:]
        if twin and node.outputs[0] not in ancestors([other.inputs[0]]):
            return {node.outputs[0]: other.outputs[0]}
    return None
