"""An emulated accelerator, which computes on the CPU but is as strict as a real one.

It refuses what CUDA or MPS would: mixed devices, NumPy views and, if asked, what Apple's GPUs lack.
`COUNTS` has what it was asked for. Importing this registers the device for the whole process.
"""

import contextlib
import weakref
from collections import Counter

import torch
from torch.overrides import TorchFunctionMode
from torch.utils import backend_registration as registration
from torch.utils._python_dispatch import TorchDispatchMode


class Backend(registration._DummyBackendModule):
    get_rng_state = staticmethod(lambda device=None: torch.empty(0))
    set_rng_state = staticmethod(lambda state, device=None: None)
    get_amp_supported_dtype = staticmethod(list)


registration._setup_privateuseone_for_python_backend("emulated", Backend())
DEVICE = torch.device("emulated:0")
COUNTS = Counter()  # of launches, bytes, waits and uploads
ALIVE = weakref.WeakValueDictionary()  # the contents of its tensors
TRANSFERS = {"copy_", "_to_copy"}
# Elementwise arithmetic takes a CPU scalar, and indexing takes CPU indices. Little else does.
TAKE_HOST_SCALARS = {"add", "sub", "rsub", "mul", "div", "pow", "where", "fill", "eq", "ne", "lt"}
TAKE_HOST_SCALARS |= {"le", "gt", "ge"}


def is_emulated(device):
    return device is not None and torch.device(device).type == DEVICE.type


def tensors_in(value):
    """This and `mapped` know only what operations take, and are far quicker than PyTorch's."""
    if isinstance(value, torch.Tensor):
        return [value]
    if isinstance(value, dict):
        return tensors_in(list(value.values()))
    return (
        [x for part in value for x in tensors_in(part)] if isinstance(value, list | tuple) else []
    )


def mapped(kind, function, value):
    if isinstance(value, kind):
        return function(value)
    if isinstance(value, dict):
        return {key: mapped(kind, function, part) for key, part in value.items()}
    if isinstance(value, list | tuple):
        return type(value)([mapped(kind, function, part) for part in value])
    return value


class Remote(torch.Tensor):
    """A tensor on the device. `contents` has its values."""

    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, contents):
        form = {"strides": contents.stride(), "storage_offset": contents.storage_offset()}
        remote = cls._make_wrapper_subclass(
            cls, contents.shape, dtype=contents.dtype, device=DEVICE, **form
        )
        remote.contents = ALIVE[id(contents)] = contents
        return remote

    @classmethod
    def __torch_dispatch__(cls, operation, types, args=(), kwargs=None):
        return Kernels(True).__torch_dispatch__(operation, types, args, kwargs)


class Kernels(TorchDispatchMode):
    def __init__(self, has_double):
        super().__init__()
        self.has_double = has_double

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        kwargs, name = dict(kwargs or {}), operation.overloadpacket.__name__
        tensors = tensors_in((args, kwargs))
        remotes = {id(x.contents): x for x in tensors if isinstance(x, Remote)}
        if remotes and name not in TRANSFERS and name not in ("index", "index_put_"):
            for x in tensors:
                if not isinstance(x, Remote) and (
                    x.ndim or name.rstrip("_") not in TAKE_HOST_SCALARS
                ):
                    raise RuntimeError(f"{operation} got tensors on two devices")
        if remotes and not self.has_double and "adaptive_avg_pool" in name:
            raise NotImplementedError("Apple's GPUs pool only between sizes that divide")
        stays = bool(remotes) if kwargs.get("device") is None else is_emulated(kwargs["device"])
        if is_emulated(kwargs.get("device")):
            kwargs["device"] = torch.device("cpu")
        args, kwargs = mapped(Remote, lambda x: x.contents, (args, kwargs))
        is_conjugate = remotes and name == "_conj"  # a wrapper would hide the lazy one's flag
        result = (torch.conj_physical if is_conjugate else operation)(*args, **kwargs)
        if remotes or stays:
            count(operation, tensors, result, stays)
        if operation._schema.is_mutable:
            return mapped(torch.Tensor, lambda x: remotes.get(id(x), x), result)
        return mapped(torch.Tensor, self.uploaded, result) if stays else result

    def uploaded(self, x):
        if not self.has_double and x.dtype in (torch.float64, torch.complex128):
            raise TypeError("This device has no double precision")
        return Remote(x)


def count(operation, inputs, result, stays):
    name, outputs = operation.overloadpacket.__name__, tensors_in(result)
    if "empty" in name and outputs[0].is_floating_point():
        outputs[0].fill_(torch.nan)
    if "empty" in name or operation.is_view or name == "_unsafe_view":
        return
    comes_from_host = name in TRANSFERS and not isinstance(inputs[-1], Remote)
    goes_to_host = not stays or (name == "copy_" and not isinstance(inputs[0], Remote))
    COUNTS["launches"] += 1
    COUNTS["uploads"] += comes_from_host
    COUNTS["waits"] += goes_to_host or name in ("_local_scalar_dense", "equal", "nonzero")
    moved = [x.contents for x in inputs if isinstance(x, Remote)] + outputs
    COUNTS["bytes"] += sum(
        min(x.nbytes, x.untyped_storage().nbytes()) for x in moved if x.layout is torch.strided
    )


class Bindings(TorchFunctionMode):
    """The calls that never reach the dispatcher."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs, name = dict(kwargs or {}), function.__name__
        if args and isinstance(args[0], Remote):
            if name in ("data_ptr", "tolist") or (name == "numpy" and kwargs.get("force")):
                COUNTS["waits"] += name != "data_ptr"
                return function(args[0].contents, **kwargs)
        elif name in ("tensor", "as_tensor") and is_emulated(kwargs.get("device")):
            return function(*args, **kwargs | {"device": "cpu"}).to(DEVICE)
        return function(*args, **kwargs)


@contextlib.contextmanager
def running(has_double):
    with Bindings(), Kernels(has_double), torch.autograd.set_multithreading_enabled(False):
        yield DEVICE
