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
from pathlib import Path
from typing import Any

import llvmlite.binding as llvm
import numpy as np

from phasecal.compiled.cache import MachineCode, numba_folder

UNPICKLE = "phasecal_unpickle"  # in place of numba's own, which imports numba

_METH_VARARGS_KEYWORDS, _METH_O = 3, 8  # CPython's methodobject.h
_NEW_FUNCTION = ctypes.PYFUNCTYPE(
    ctypes.py_object, ctypes.c_void_p, ctypes.py_object, ctypes.c_void_p
)(("PyCFunction_NewEx", ctypes.pythonapi))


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
        self._linkable = {UNPICKLE}
        template = Path(__file__).with_name("calls.ll").read_text(encoding="ascii")
        source = template.format(
            before_class=object.__basicsize__ - 8,
            ndarray=id(np.ndarray),
            unpickle=UNPICKLE,
            unpickle_function=id(_unpickle),
        )
        machine = llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(
            opt=0, codemodel="jitdefault", jit=True
        )
        self._engine = llvm.create_mcjit_compiler(llvm.parse_assembly(source), machine)
        self.type_hash = self._function("type_hash", _METH_O)

    def dispatcher(
        self, by_hash: dict[int, Callable[..., Any]], otherwise: Callable[..., Any]
    ) -> Callable[..., Any]:
        """Return a function that hands each call on, by the `type_hash` of its arguments."""
        with self._lock:
            return self._function("dispatch", _METH_VARARGS_KEYWORDS, (by_hash, otherwise))

    def load(self, code: MachineCode) -> Callable[..., Any]:
        with self._lock:
            if code.entry not in self._functions:
                self._link(code)
                self._functions[code.entry] = self._function(code.entry, _METH_VARARGS_KEYWORDS)
            return self._functions[code.entry]

    def _link(self, code: MachineCode) -> None:
        for name in set(code.imports) - self._linkable:
            if name in self._symbols:
                llvm.add_symbol(name, self._symbols.pop(name))
            elif not llvm.address_of_symbol(name):  # LLVM would end the process
                raise ImportError(f"no symbol {name}")
            self._linkable.add(name)
        self._engine.add_object_file(llvm.ObjectFileRef.from_data(code.object_file))
        self._engine.finalize_object()
        for symbol, constants in code.constants.items():
            environment = self._environment({})
            environment.consts[:] = constants
            self._referred_to.append(environment)
            place = self._engine.get_global_value_address(symbol)
            ctypes.c_void_p.from_address(place).value = id(environment)

    def _function(self, symbol: str, flags: int, bound: object = None) -> Callable[..., Any]:
        if not (address := self._engine.get_function_address(symbol)):
            raise ImportError(f"no symbol {symbol}")
        definition = _MethodDefinition(symbol.encode(), address, flags, None)
        self._referred_to.append(definition)
        function: Callable[..., Any] = _NEW_FUNCTION(ctypes.addressof(definition), bound, None)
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
    }


@cache
def _unpickle(address: int, size: int) -> object:
    """Return a class or an exception that machine code holds as a constant."""
    return pickle.loads(ctypes.string_at(address, size))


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
