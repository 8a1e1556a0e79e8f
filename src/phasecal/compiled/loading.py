"""Making machine code callable. Importing numba for that would take as long as a short run.

The code needs only three of numba's extension modules, which are loaded without their package.
"""

import builtins
import ctypes
import pickle
import sys
import threading
from collections.abc import Callable
from functools import cache
from importlib.machinery import PathFinder
from importlib.util import module_from_spec
from typing import Any

import llvmlite.binding as llvm
import numpy as np

from phasecal.compiled.cache import MachineCode, numba_folder

UNPICKLE = "phasecal_unpickle"  # in place of numba's own, which imports numba

_METH_VARARGS_KEYWORDS, _METH_O = 3, 8  # CPython's methodobject.h

# Mixes the class of a value, and those of a tuple's members, into 64 bits. An array adds its
# dimensions, layout, writability and dtype. The fields are those of NumPy's ndarraytypes.h.
_TYPE_HASH = """
%head = type {{ [{before_class} x i8], ptr }}
%array = type {{ %head, ptr, i32, ptr, ptr, ptr, ptr, i32 }}
%dtype = type {{ %head, ptr, i8, i8, i8, i8, i32 }}
declare i64 @PyTuple_Size(ptr)
declare ptr @PyTuple_GetItem(ptr, i64)
declare i64 @PyType_GetFlags(ptr)
declare ptr @PyLong_FromLongLong(i64)

define internal i64 @mix(i64 %hash, i64 %word) {{
  %sum = xor i64 %hash, %word
  %product = mul i64 %sum, -7046029254386353131
  %mixed = call i64 @llvm.fshl.i64(i64 %product, i64 %product, i64 29)
  ret i64 %mixed
}}

define internal i64 @add(i64 %before, ptr %value) {{
start:
  %class_at = getelementptr %head, ptr %value, i32 0, i32 1
  %class = load i64, ptr %class_at
  %hash = call i64 @mix(i64 %before, i64 %class)
  %is_array = icmp eq i64 %class, {ndarray}
  br i1 %is_array, label %array, label %other
array:
  %dimensions_at = getelementptr %array, ptr %value, i32 0, i32 2
  %dtype_at = getelementptr %array, ptr %value, i32 0, i32 6
  %flags_at = getelementptr %array, ptr %value, i32 0, i32 7
  %dimensions = load i32, ptr %dimensions_at
  %dtype = load ptr, ptr %dtype_at
  %flags = load i32, ptr %flags_at
  %order_at = getelementptr %dtype, ptr %dtype, i32 0, i32 4
  %number_at = getelementptr %dtype, ptr %dtype, i32 0, i32 6
  %order = load i8, ptr %order_at
  %number = load i32, ptr %number_at
  %contiguous_or_writable = and i32 %flags, 1027
  %dimensions_above = shl i32 %dimensions, 16
  %number_above = shl i32 %number, 24
  %shape = or i32 %contiguous_or_writable, %dimensions_above
  %form = or i32 %shape, %number_above
  %form_word = zext i32 %form to i64
  %is_numeric = icmp ult i32 %number, 17
  %order_word = zext i8 %order to i64
  %address = ptrtoint ptr %dtype to i64
  %element = select i1 %is_numeric, i64 %order_word, i64 %address
  %formed = call i64 @mix(i64 %hash, i64 %form_word)
  %of_array = call i64 @mix(i64 %formed, i64 %element)
  ret i64 %of_array
other:
  %class_object = inttoptr i64 %class to ptr
  %class_flags = call i64 @PyType_GetFlags(ptr %class_object)
  %tuple_flag = and i64 %class_flags, 67108864
  %is_tuple = icmp ne i64 %tuple_flag, 0
  br i1 %is_tuple, label %tuple, label %scalar
scalar:
  ret i64 %hash
tuple:
  %size = call i64 @PyTuple_Size(ptr %value)
  %sized = call i64 @mix(i64 %hash, i64 %size)
  br label %loop
loop:
  %index = phi i64 [0, %tuple], [%next, %member]
  %so_far = phi i64 [%sized, %tuple], [%with_member, %member]
  %more = icmp slt i64 %index, %size
  br i1 %more, label %member, label %end
member:
  %item = call ptr @PyTuple_GetItem(ptr %value, i64 %index)
  %with_member = call i64 @add(i64 %so_far, ptr %item)
  %next = add i64 %index, 1
  br label %loop
end:
  ret i64 %so_far
}}

define ptr @type_hash(ptr %self, ptr %value) {{
  %hash = call i64 @add(i64 0, ptr %value)
  %boxed = call ptr @PyLong_FromLongLong(i64 %hash)
  ret ptr %boxed
}}
declare i64 @llvm.fshl.i64(i64, i64, i64)
"""


class _MethodDefinition(ctypes.Structure):
    _fields_ = (
        ("name", ctypes.c_char_p),
        ("address", ctypes.c_void_p),
        ("flags", ctypes.c_int),
        ("documentation", ctypes.c_char_p),
    )


class Loader:
    """Holds the machine code of a process. `type_hash` takes a tuple of arguments."""

    def __init__(self) -> None:
        if ctypes.sizeof(ctypes.c_void_p) != 8:
            raise ImportError("this is no 64-bit machine")
        llvm.initialize_native_target()
        llvm.initialize_native_asmprinter()
        self.processor = llvm.get_host_cpu_name() + llvm.get_host_cpu_features().flatten()
        self._lock = threading.Lock()
        self._referred_to: list[object] = []  # by machine code, so they must never be freed
        self._functions: dict[str, Callable[..., Any]] = {}
        self._environment = _extension("numba._dynfunc").Environment
        self._symbols = _runtime_symbols()
        source = _TYPE_HASH.format(before_class=object.__basicsize__ - 8, ndarray=id(np.ndarray))
        machine = llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(
            opt=0, codemodel="jitdefault", jit=True
        )
        self._engine = llvm.create_mcjit_compiler(llvm.parse_assembly(source), machine)
        self.type_hash = self._function("type_hash", _METH_O)

    def load(self, code: MachineCode) -> Callable[..., Any]:
        with self._lock:
            if code.entry not in self._functions:
                self._link(code)
                self._functions[code.entry] = self._function(code.entry, _METH_VARARGS_KEYWORDS)
            return self._functions[code.entry]

    def _link(self, code: MachineCode) -> None:
        for name in code.imports:
            if name in self._symbols:
                llvm.add_symbol(name, self._symbols.pop(name))
            elif not llvm.address_of_symbol(name):  # LLVM would end the process
                raise ImportError(f"no symbol {name}")
        self._engine.add_object_file(llvm.ObjectFileRef.from_data(code.object_file))
        self._engine.finalize_object()
        for symbol, constants in code.constants.items():
            environment = self._environment({})
            environment.consts[:] = constants
            self._referred_to.append(environment)
            place = self._engine.get_global_value_address(symbol)
            ctypes.c_void_p.from_address(place).value = id(environment)

    def _function(self, symbol: str, flags: int) -> Callable[..., Any]:
        if not (address := self._engine.get_function_address(symbol)):
            raise ImportError(f"no symbol {symbol}")
        definition = _MethodDefinition(symbol.encode(), address, flags, None)
        self._referred_to.append(definition)
        prototype = ctypes.PYFUNCTYPE(ctypes.py_object, *[ctypes.c_void_p] * 3)
        create = prototype(("PyCFunction_NewEx", ctypes.pythonapi))
        function: Callable[..., Any] = create(ctypes.addressof(definition), None, None)
        return function


def _runtime_symbols() -> dict[str, int]:
    """Return the addresses of what numba's code calls, under the names that numba gives them."""
    memory = _extension("numba.core.runtime._nrt_python")
    memory.memsys_use_cpython_allocator()
    helpers = _extension("numba._helperlib").c_helpers | _extension("numba._dynfunc").c_helpers
    return {
        **helpers,
        **{f"numba_{name}": address for name, address in helpers.items()},
        **{name if name[0] == "_" else f"NRT_{name}": at for name, at in memory.c_helpers.items()},
        **{f"PyExc_{name}": id(value) for name, value in vars(builtins).items()},
        "_Py_NoneStruct": id(None),
        UNPICKLE: ctypes.cast(_UNPICKLE_FROM_C, ctypes.c_void_p).value,
    }


@cache
def _unpickle(address: int, size: int, _digest: int) -> object:
    """Return a class or an exception that machine code holds as a constant."""
    return pickle.loads(ctypes.string_at(address, size))


_UNPICKLE_FROM_C = ctypes.PYFUNCTYPE(
    ctypes.py_object, ctypes.c_void_p, ctypes.c_int, ctypes.c_void_p
)(_unpickle)


@cache
def _extension(name: str) -> Any:
    if name in sys.modules:
        return sys.modules[name]
    spec = PathFinder.find_spec(name, [str(numba_folder().joinpath(*name.split(".")[1:-1]))])
    if spec is None or spec.loader is None:
        raise ImportError(f"no module {name}")
    module = module_from_spec(spec)
    spec.loader.exec_module(module)
    sys.modules.pop(name, None)  # so that numba, if it comes later, imports it in the usual way
    return module
