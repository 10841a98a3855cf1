"""Operators made from other things: matrices, callables, and other libraries' operators."""

import copy
import math
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_apda._utils import (
    Named,
    Tensors,
    apply_with_adjoint,
    as_tensor,
    at_least_single,
    placed,
    same_axes,
    version_of,
)
from torch_apda.operators.base import (
    Identity,
    LinearOperator,
    Output,
    as_operator,
    as_tuple,
    norm_bound_of,
)

_BLOCKED = (torch.sparse_bsr, torch.sparse_bsc)


@contextmanager
def _quietly() -> Iterator[None]:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse CSR tensor support is in beta")
        yield


def _with_values(matrix: Tensor, values: Tensor) -> Tensor:
    """A CSR matrix with new values, and 32-bit indices if they fit: products take half the time."""
    small = max(len(values), *matrix.shape) < 2**31
    starts, places = [
        x.int() if small else x for x in (matrix.crow_indices(), matrix.col_indices())
    ]
    return torch.sparse_csr_tensor(starts, places, values, matrix.shape, check_invariants=False)


def _from_scipy(source: Any) -> Tensor:
    rows = source.tocsr(copy=True)
    rows.sum_duplicates()
    starts, columns, values = map(as_tensor, (rows.indptr, rows.indices, rows.data))
    with _quietly():
        return torch.sparse_csr_tensor(starts, columns, values, rows.shape, check_invariants=False)


class _Matrix(LinearOperator):
    """`x -> matrix @ x`, on `x` flattened where only that fits."""

    matrix: Tensor

    def __init__(
        self, matrix: Tensor, transposed: Tensor | None = None, *, strict_dtype: bool
    ) -> None:
        super().__init__()
        if matrix.ndim != 2:
            raise ValueError(
                f"A matrix operator needs two axes, got shape {tuple(matrix.shape)}. "
                "To scale each entry, use Mask."
            )
        self.register_buffer("matrix", matrix)
        self._transposed, self._strict_dtype = transposed, strict_dtype
        self._original = (matrix,)
        self._cached: tuple[Any, ...] | None = None

    def forward(self, x: Tensor) -> Tensor:
        columns = self.matrix.shape[1]
        if not x.ndim or x.shape[0 if x.ndim == 1 else -2] != columns:
            if x.numel() != columns:
                raise ValueError(
                    f"The matrix has shape {tuple(self.matrix.shape)}, which does not fit an input "
                    f"of shape {tuple(x.shape)}. It needs a column for each row or entry of it."
                )
            x = x.flatten()
        if self._strict_dtype and self.matrix.dtype.to_real() != x.dtype.to_real():
            raise TypeError(
                f"The matrix has dtype {self.matrix.dtype}, but its input has dtype {x.dtype}. "
                "Convert one with .to(dtype)."
            )
        x = x.to(torch.promote_types(x.dtype, torch.complex64)) if self.matrix.is_complex() else x
        if self.matrix.layout == torch.strided:
            # Reading all of a host's matrix would take far longer than a device's product.
            device = x.device if self.matrix.is_cpu else self.matrix.device
            return placed(self.matrix, x.dtype, device, may_glance=True) @ x
        x = at_least_single(x)
        matrix, transposed = self._compressed(x.dtype, x.device)
        return apply_with_adjoint(x, matrix.matmul, transposed.matmul)

    def _compressed(self, dtype: torch.dtype, device: torch.device) -> Tensors:
        """The sparse matrix and its adjoint by rows, the only layout with a fast product."""
        key = (dtype, device, id(self.matrix), version_of(self.matrix))
        if self._cached is None or self._cached[0] != key:
            if self.matrix.requires_grad:
                raise TypeError("A sparse matrix gets no gradient here. Pass matrix.detach().")
            with _quietly(), torch.inference_mode(False):
                rows, given = self.matrix, self._given_transpose()
                rows = rows.to_sparse_coo() if rows.layout in _BLOCKED else rows
                transposed = rows.t() if given is None else given
                matrices = [part.to(rows.device).to_sparse_csr() for part in (rows, transposed)]
                values = [part.values().to(dtype, copy=True) for part in matrices]
                values[1].conj_physical_()
                ready = (part.to(device) for part in map(_with_values, matrices, values))
                self._cached = (key, *ready)
        return self._cached[1:]

    def _given_transpose(self) -> Tensor | None:
        """SciPy's transpose, quicker to make than PyTorch's, until the matrix is edited."""
        is_edited = version_of(self.matrix) or self.matrix is not self._original[0]
        return None if is_edited else self._transposed

    def __setstate__(self, state: Named) -> None:
        """A load restarts the count of edits, so what was made from the matrix may be stale."""
        super().__setstate__(state | {"_cached": None, "_transposed": None, "_original": (None,)})

    def __deepcopy__(self, memo: dict[int, Any]) -> "_Matrix":
        # PyTorch cannot deep-copy a CSR tensor.
        strided = self.matrix.layout == torch.strided
        matrix = copy.deepcopy(self.matrix, memo) if strided else self.matrix.clone()
        return _Matrix(matrix, self._given_transpose(), strict_dtype=self._strict_dtype)

    def _signature(self) -> str:
        return "matrix"


class _Foreign(LinearOperator):
    _vetted = False

    def __init__(self, source: Any) -> None:
        super().__init__()
        self.source = source

    def _signature(self) -> str:
        return "callable"


class _Callable(_Foreign):
    """A user's module or function, with whatever adjoint and norm bound it declares."""

    def __init__(self, source: Any) -> None:
        super().__init__(source)
        self.adjoint = getattr(source, "adjoint", None)

    def __setstate__(self, state: Named) -> None:
        if state.pop("_physics", False):  # the first release had one class for both
            self.__class__ = _Physics
        super().__setstate__(state)

    @property
    def norm_bound(self) -> float | None:
        return norm_bound_of(self.source)

    def forward(self, *inputs: Tensor) -> Output:
        return self.source(*inputs)


class _Physics(_Callable):
    """A DeepInverse physics, alone or stacked."""

    def __init__(self, source: Any) -> None:
        super().__init__(source)
        self.adjoint = source.A_adjoint if _declares_adjoint(source) else None

    def forward(self, *inputs: Tensor) -> Output:
        images = as_tuple(self.source.A(*inputs))  # calling the physics would add its noise
        return images[0] if len(images) == 1 else images


def _declares_adjoint(physics: Any) -> bool:
    """Autograd serves for stacks and compositions, and for `LinearPhysics(A)` with no adjoint."""
    inherits = type(physics).A_adjoint.__qualname__ == "LinearPhysics.A_adjoint"
    lacks = inherits and getattr(physics, "A_adj", None) is None
    return not lacks and not hasattr(physics, "physics_list")


class _PyLopsTorch(_Callable):
    """A `pylops.TorchOperator`, which takes flat or shaped input, as it was built to."""

    def __init__(self, source: Any) -> None:
        super().__init__(source)
        self.adjoint = None
        self._is_flat = getattr(source.matvec, "__name__", "") != "<lambda>"

    def forward(self, *inputs: Tensor) -> Output:
        (x,), dims = inputs, self.source.dims
        if self._is_flat or x.numel() == math.prod(dims):
            _check_dims(dims, x)
        if not self._is_flat:
            return self.source(x).to(x.device)
        return self.source(x.flatten()).reshape(tuple(self.source.dimsd)).to(x.device)


def _check_dims(dims: Sequence[int], x: Tensor) -> None:
    if not same_axes(dims, x.shape):
        raise ValueError(
            f"The operator was built for shape {tuple(dims)}, which does not fit an input of "
            f"shape {tuple(x.shape)}. Build it with the parameter's shape."
        )


class _ArrayOperator(_Foreign):
    """A SciPy, PyLops or SigPy operator, which works on flat NumPy arrays."""

    def forward(self, x: Tensor) -> Tensor:
        if x.numel() != self.source.shape[1]:
            raise ValueError(
                f"The operator has shape {self.source.shape}, which does not fit an input of "
                f"shape {tuple(x.shape)}. It needs a column for each entry."
            )
        _check_dims(getattr(self.source, "dims", x.shape), x)
        maps = (partial(self._through, f) for f in (self.source.matvec, self.source.rmatvec))
        y = apply_with_adjoint(at_least_single(x).flatten(), *maps)
        return y.reshape(tuple(getattr(self.source, "dimsd", [-1])))

    def _through(self, function: Any, x: Tensor) -> Tensor:
        array = x.numpy(force=True).copy()
        if x.is_complex() and not np.issubdtype(self.source.dtype, np.complexfloating):
            # A real operator may silently drop an imaginary part.
            result = as_tensor(function(array.real.copy()) + 1j * function(array.imag.copy()))
        else:
            result = as_tensor(function(array))
        dtype = x.dtype.to_complex() if result.is_complex() else x.dtype.to_real()
        return result.flatten().to(dtype).to(x.device)


class _SigPyMaps:
    """A SigPy `Linop`, in the form of a PyLops operator."""

    dtype = np.dtype(complex)

    def __init__(self, linop: Any) -> None:
        self._linop, self.dims, self.dimsd = linop, tuple(linop.ishape), tuple(linop.oshape)
        self.shape = math.prod(self.dimsd), math.prod(self.dims)
        # A Linop has no dtype, and its transforms would round real input to single precision.
        probe = np.random.default_rng(0).standard_normal(self.dims).astype(complex)
        self._is_complex = bool(np.iscomplex(linop.apply(probe)).any())

    def matvec(self, x: np.ndarray) -> np.ndarray:
        return self._linop.apply(self._widened(x).reshape(self.dims))

    def rmatvec(self, y: np.ndarray) -> np.ndarray:
        return self._linop.H.apply(self._widened(y).reshape(self.dimsd))

    def _widened(self, x: np.ndarray) -> np.ndarray:
        return x.astype(np.result_type(x, np.complex64), copy=False) if self._is_complex else x


@as_operator.register(object)
def _adapted(source: Any) -> LinearOperator:
    if source is None:
        return Identity()
    if isinstance(source, type):
        raise TypeError(f"Pass an instance, such as {source.__name__}(), not the class.")
    if isinstance(source, Tensor):
        return _Matrix(source, strict_dtype=True)
    if isinstance(source, np.ndarray):
        return _Matrix(as_tensor(source), strict_dtype=False)
    if hasattr(source, "tocsr"):
        return _Matrix(_from_scipy(source), _from_scipy(source.T), strict_dtype=False)
    if hasattr(source, "Top") and hasattr(source, "dimsd"):
        return _PyLopsTorch(source)
    if hasattr(source, "ishape") and hasattr(source, "oshape") and hasattr(source, "H"):
        return _ArrayOperator(_SigPyMaps(source))
    if hasattr(source, "matvec") and hasattr(source, "rmatvec"):
        return _ArrayOperator(source)
    if callable(source) and not hasattr(source, "prox"):
        return (_Physics if hasattr(source, "A_adjoint") else _Callable)(source)
    raise TypeError(
        f"{source!r} is not a linear operator. The arguments are (params, operator, regularizer): "
        "pass a linear module, a function, a matrix, or None for the identity. Pass a function "
        "such as L1(weight) as regularizer=."
    )
