"""What a worker process does. It alters numba's private parts, which no other process may do.

numba would optimise each function three times, give it machine code and a wrapper for Python, and
do the same again in each of its callers. Here only a kernel that Python calls gets that, once.
"""

import gc
import inspect
import os
import pickle
import sys
import traceback
from pathlib import Path
from typing import Any

import llvmlite.binding as llvm
import numba
import numpy as np
from numba.core import codegen, compiler_lock, cpu, environment, intrinsics, registry, types

from phasecal.compiled.cache import MachineCode, sources_of
from phasecal.compiled.dispatch import Kernel, register_plain_functions
from phasecal.compiled.loading import UNPICKLE
from phasecal.compiled.shortcuts import LoopCompiler
from phasecal.compiled.signatures import ArgumentType, ArrayType, TupleType


class _Unoptimised(codegen.JITCodeLibrary):  # type: ignore[misc]
    """A function's code, kept only to be linked into the kernels that reach it."""

    def add_ir_module(self, module: Any) -> None:
        self._final_module.link_in(llvm.parse_assembly(str(module)))

    def finalize(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        return 0

    def linked(self) -> Any:
        # The linker takes only what is already called, so a callee must follow all its callers.
        _, *callees = reversed(self._after_callees({}))
        for library in callees:
            self._final_module.link_in(library._get_module_for_linking(), preserve=True)
        return self._final_module

    def _after_callees(self, order: dict[Any, None]) -> dict[Any, None]:
        for library in self._linking_libraries:
            if library not in order:
                _Unoptimised._after_callees(library, order)
        order[self] = None
        return order


class _Callee(registry.CPUDispatcher):  # type: ignore[misc]
    def get_call_template(self, args: Any, kws: Any) -> Any:
        """Make no copy of a kernel for each constant that it is called with."""
        return super().get_call_template(tuple(map(types.unliteral, args)), kws)


def serve() -> None:
    """Answer each order on standard input with machine code, or with the text of an error."""
    gc.set_threshold(3_000_000)  # a collection takes as long as several kernels
    llvm.set_option("", "-force-vector-interleave=1")  # the loops are short
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)
    _alter_numba()
    while sys.stdin.buffer.peek():  # type: ignore[union-attr]
        answer: MachineCode | str
        try:
            answer = compile_kernel(*pickle.load(sys.stdin.buffer))
        except Exception:
            answer = traceback.format_exc()
        answers.write(pickle.dumps(answer))
        answers.flush()


def _alter_numba() -> None:
    context = registry.cpu_target.target_context
    context.refresh()
    context.codegen()._library_class = _Unoptimised
    context.codegen().set_env = _nothing
    cpu.CPUContext.create_cfunc_wrapper = _nothing
    types.Function.get_call_type = _remembering(types.Function.get_call_type)
    Kernel._numba_type_ = property(lambda kernel: _callee(kernel)._numba_type_)  # type: ignore[method-assign, assignment]


def _nothing(*_: object) -> None:
    pass


def _remembering(resolve: Any) -> Any:
    """numba tries dozens of templates for each operator, every time that it meets one."""
    known: dict[object, Any] = {}

    def resolve_once(function: Any, context: Any, arguments: Any, keywords: Any) -> Any:
        if keywords or getattr(function.typing_key, "__module__", "") not in (
            "_operator",
            "builtins",
        ):
            return resolve(function, context, arguments, keywords)
        if (key := (function, *arguments)) not in known:
            known[key] = resolve(function, context, arguments, keywords)
        return known[key]

    return resolve_once


_callees: dict[Kernel, _Callee] = {}


def _callee(kernel: Kernel) -> _Callee:
    if kernel not in _callees:
        unwrapped = {"nopython": True, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
        _callees[kernel] = _Callee(
            kernel.py_func, targetoptions=kernel.options | unwrapped, pipeline_class=LoopCompiler
        )
    return _callees[kernel]


@compiler_lock.global_compiler_lock  # type: ignore[untyped-decorator]
def compile_kernel(name: str, kernel: Kernel, signature: TupleType) -> MachineCode:
    sources = sources_of(Path(inspect.getfile(kernel.py_func)))
    register_plain_functions()
    argument_types = tuple(map(_numba_type, signature.members))
    _callee(kernel).compile(argument_types)
    compiled = _callee(kernel).overloads[argument_types]
    context, description = compiled.target_context, compiled.fndesc

    library = context.codegen().create_library(name)
    with context.push_code_library(library):
        context.create_cpython_wrapper(library, description, compiled.environment, None)
    library.add_linking_library(compiled.library)
    module = library.linked()

    for function in module.functions:
        if function.name == description.llvm_cpython_wrapper_name:
            function.name = name
        elif function.name == "numba_unpickle":
            function.name = UNPICKLE
        elif not function.is_declaration:
            function.linkage = "internal"
    constants: dict[str, list[Any]] = {}
    for variable in module.global_variables:
        known = environment.lookup_environment(variable.name)
        if known is not None and (known.consts or known is compiled.environment):
            variable.name, variable.linkage = f"{name}.{len(constants)}", "external"
            constants[variable.name] = list(known.consts)
        elif not variable.is_declaration:
            variable.linkage = "internal"

    _optimise(module, context.codegen()._tm, bool(kernel.options["fastmath"]))
    symbols = [*module.functions, *module.global_variables]
    if any(each.name.startswith("numba.dynamic.globals") for each in symbols):
        raise ValueError(f"{name} holds an address of this process, such as a large array's")
    imports = [each.name for each in symbols if each.is_declaration]
    imports = [each for each in imports if not each.startswith("llvm.")] + [*intrinsics.INTR_MATH]
    return MachineCode(context.codegen()._tm.emit_object(module), name, imports, constants, sources)


def _optimise(module: Any, machine: Any, vectorise: bool) -> None:
    builder = llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options(speed_level=2))
    # Counting the references to arrays keeps loops from vectorising, so prune that first.
    tidying = llvm.create_new_module_pass_manager()
    tidying.add_global_dead_code_eliminate_pass()
    tidying.add_lower_atomic_pass()  # kernels hold the GIL, so plain counts do
    tidying.add_sroa_pass()
    tidying.add_instruction_combine_pass()
    tidying.add_simplify_cfg_pass()
    tidying.add_refprune_pass()
    tidying.run(module, builder)
    tuning = llvm.create_pipeline_tuning_options(speed_level=2)
    tuning.loop_unrolling = tuning.slp_vectorization = False
    tuning.loop_vectorization = vectorise
    builder = llvm.create_pass_builder(machine, tuning)
    passes = builder.getModulePassManager()
    passes.add_refprune_pass()
    passes.run(module, builder)


def _numba_type(argument: ArgumentType) -> Any:
    if isinstance(argument, ArrayType):
        element = numba.from_dtype(argument.dtype)
        return types.Array(element, argument.dimensions, argument.layout, not argument.writable)
    if isinstance(argument, TupleType):
        members = [_numba_type(member) for member in argument.members]
        return types.BaseTuple.from_types(members, argument.kind)
    if issubclass(argument, np.generic):
        return numba.from_dtype(np.dtype(argument))
    return numba.typeof(argument())
