"""An accelerator that computes on the CPU, but is as strict as a real one.

Its tensors do not mix with the CPU's, have no `numpy()`, and draw from a generator of their own.
Importing this module registers the device for the rest of the process.
"""

import contextlib

import torch
from torch.utils import backend_registration
from torch.utils._pytree import tree_leaves, tree_map

GENERATOR = torch.Generator()
LIMITS = {"float64": True}
# These take CPU tensors too: as their source, as indices, or as the lengths of sequences.
MAY_MIX = {"copy_", "_copy_from", "index", "index_put", "index_put_", "_index_put_impl_"}


class Module(backend_registration._DummyBackendModule):
    def manual_seed_all(self, seed):
        GENERATOR.manual_seed(seed + 7)

    def get_rng_state(self, device=None):
        return GENERATOR.get_state()

    def set_rng_state(self, state, device=None):
        GENERATOR.set_state(state)

    def get_amp_supported_dtype(self):
        return [torch.bfloat16, torch.float16]


backend_registration._setup_privateuseone_for_python_backend("standin", Module())
torch.autograd.set_multithreading_enabled(False)
torch.__future__.set_swap_module_params_on_conversion(True)
DEVICE = torch.device("standin:0")


class OnDevice(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, host):
        if host.dtype == torch.float64 and not LIMITS["float64"]:
            raise TypeError("This device has no float64.")
        layout = {"strides": host.stride(), "storage_offset": host.storage_offset()}
        tensor = cls._make_wrapper_subclass(
            cls, host.shape, dtype=host.dtype, device=DEVICE, **layout
        )
        tensor.host = host
        return tensor

    @property
    def is_mps(self):
        return not LIMITS["float64"]

    def tolist(self):
        return self.host.tolist()

    def untyped_storage(self):
        return self.host.untyped_storage()

    def __repr__(self):
        return f"{self.host!r} on {DEVICE}"

    def __reduce_ex__(self, protocol):
        return self.host.__reduce_ex__(protocol)

    @classmethod
    def __torch_dispatch__(cls, op, types, args=(), kwargs=None):
        return compute(op, *args, **kwargs or {})


@contextlib.contextmanager
def own_generator():
    with torch.random.fork_rng(devices=[]):
        torch.set_rng_state(GENERATOR.get_state())
        yield
        GENERATOR.set_state(torch.get_rng_state())


def compute(op, *args, **kwargs):
    name = op.overloadpacket.__name__
    if name == "_copy_from":
        return compute(torch.ops.aten.copy_.default, args[1], args[0])
    tensors = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, torch.Tensor)]
    scalars_mix = name != "addcmul"  # CUDA's takes none from the CPU as its first argument.
    strangers = [t for t in tensors if not isinstance(t, OnDevice) and (t.ndim or not scalars_mix)]
    if name == "_pack_padded_sequence" and strangers:
        data, sizes = op(args[0].host, *args[1:])
        return OnDevice(data), sizes
    may_mix = name == "copy_" or (name in MAY_MIX and isinstance(args[0], OnDevice))
    if (strangers and not may_mix) or name == "_pack_padded_sequence":
        raise RuntimeError(f"{name} got a tensor on the wrong device.")

    def on_host(leaf):
        return (
            torch.device("cpu") if isinstance(leaf, torch.device) else getattr(leaf, "host", leaf)
        )

    is_random = torch.Tag.nondeterministic_seeded in op.tags
    with own_generator() if is_random else contextlib.nullcontext():
        result = op(*tree_map(on_host, args), **tree_map(on_host, kwargs))
    if (kwargs.get("device") or DEVICE).type == "cpu":
        return result
    if torch.Tag.inplace_view in op.tags:
        return torch.utils._python_dispatch.return_and_correct_aliasing(op, args, kwargs, args[0])

    def on_device(leaf):
        if not isinstance(leaf, torch.Tensor):
            return leaf
        written = (t for t in tensors if op._schema.is_mutable and on_host(t) is leaf)
        return OnDevice(leaf) if (same := next(written, None)) is None else same

    return tree_map(on_device, result)


aten, FACTORIES = torch.ops.aten, torch.library.Library("aten", "IMPL")
for factory in (
    aten.empty.memory_format,
    aten.empty_strided.default,
    aten._copy_from.default,
    aten.arange.default,
    aten.arange.start,
    aten.arange.start_step,
):
    FACTORIES.impl(factory, lambda *a, op=factory, **k: compute(op, *a, **k), "PrivateUse1")
