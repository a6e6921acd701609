"""Keeping Open MPI's addresses out of compiled programs, so that the next job can reuse them.

mpi4jax writes the handles of communicators, types and operations into each program. MPICH's are small
numbers, but Open MPI's are addresses that differ in every process, so JAX's cache would never match.
Here a program for the CPU holds the handles' numbers in this process's list, and a relay puts the
handles in their place for the length of each call. With another mpi4jax or XLA than this was written
for, or on a GPU, nothing is changed, and each job compiles those programs again.
"""

import ctypes
import signal
from collections.abc import Callable
from importlib import import_module, metadata
from typing import Any

import jax
import numpy as np
from mpi4py import MPI

KNOWN = {"mpi4jax": "0.9.", "jaxlib": "0.10."}
EXCHANGES = ("allreduce", "alltoall", "allgather", "bcast", "sendrecv")
HANDLES = ("comm", "op", "dtype", "sendtype", "recvtype")
FIRST_NUMBER = -(2**40)  # no count, rank or tag is near it
SCALAR, INT64 = 3, 5  # in XLA's ffi/api/c_api.h, as are the structures

Handler = ctypes.CFUNCTYPE(ctypes.c_void_p, ctypes.c_void_p)


class _Scalar(ctypes.Structure):
    _fields_ = (("type", ctypes.c_int), ("value", ctypes.POINTER(ctypes.c_int64)))


class _CallFrame(ctypes.Structure):
    _fields_ = (
        ("before", ctypes.c_void_p * 17),
        ("count", ctypes.c_int64),
        ("kinds", ctypes.POINTER(ctypes.c_int)),
        ("names", ctypes.c_void_p),
        ("attributes", ctypes.POINTER(ctypes.POINTER(_Scalar))),
    )


_handles: list[int] = []
_relays: list[Any] = []  # XLA keeps only their addresses


def _number(handle: int) -> np.int64:
    if handle not in _handles:
        _handles.append(handle)
    return np.int64(FIRST_NUMBER + _handles.index(handle))


def _address(capsule: Any) -> int:
    name = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)
    pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    found = name(("PyCapsule_GetName", ctypes.pythonapi))(capsule)
    return int(pointer(("PyCapsule_GetPointer", ctypes.pythonapi))(capsule, found))


def _relay(capsule: Any) -> Any:
    handler = Handler(_address(capsule))

    def call(address: int) -> Any:
        frame = _CallFrame.from_address(address)
        scalars = (frame.attributes[i][0] for i in range(frame.count) if frame.kinds[i] == SCALAR)
        values = [(s.value, s.value[0]) for s in scalars if s.type == INT64]
        numbered = [(v, n) for v, n in values if 0 <= n - FIRST_NUMBER < len(_handles)]
        for value, number in numbered:
            value[0] = _handles[number - FIRST_NUMBER]
        error = handler(address)
        for value, number in numbered:
            value[0] = number
        return error

    _relays.append(Handler(call))
    return jax.ffi.pycapsule(_relays[-1])


def _lowering(target: str, **options: Any) -> Callable[..., Any]:
    """In place of `jax.ffi.ffi_lowering`."""

    def rule(context: Any, *operands: Any, **attributes: Any) -> Any:
        if tuple(context.module_context.platforms) != ("cpu",):
            return jax.ffi.ffi_lowering(target, **options)(context, *operands, **attributes)
        attributes |= {n: _number(int(attributes[n])) for n in HANDLES if n in attributes}
        relayed = jax.ffi.ffi_lowering(f"numbered_{target}", **options)
        return relayed(context, *operands, **attributes)

    return rule


def number_handles() -> None:
    """Not while Ctrl-C raises an exception, which in a relay would skip an exchange in silence."""
    known = all(metadata.version(name).startswith(start) for name, start in KNOWN.items())
    raises = signal.getsignal(signal.SIGINT) is signal.default_int_handler
    if raises or not known or MPI.get_vendor()[0] != "Open MPI":
        return
    targets = import_module("mpi4jax._src.xla_bridge").mpi_xla_bridge_cpu.ffi_targets
    for name in EXCHANGES:
        jax.ffi.register_ffi_target(f"numbered_mpi_{name}_ffi", _relay(targets[f"mpi_{name}"]))
        vars(import_module(f"mpi4jax._src.collective_ops.{name}"))["ffi_lowering"] = _lowering
