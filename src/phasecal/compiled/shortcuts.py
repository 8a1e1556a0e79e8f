"""Shorter ways through numba for scalar loops. Importing this installs them, so only workers do.

numba's general code for an element of an array, or a step of a range, is some fifty instructions
that LLVM then takes away again. Here they are a dozen.
"""

import operator
from typing import Any

from numba.core import cgutils, compiler, typed_passes, types, untyped_passes
from numba.core.compiler_machinery import PassManager
from numba.cpython import rangeobj  # noqa: F401  # its ranges must come first, to be overridden
from numba.extending import lower_builtin
from numba.np import arrayobj


class LoopCompiler(compiler.CompilerBase):  # type: ignore[misc]
    """numba's passes, less those for closures, `with`, literals and array expressions."""

    def define_pipelines(self) -> list[Any]:
        manager = PassManager("loops")
        manager._ENFORCING = False  # it would analyse the function anew after each pass
        for each in (
            untyped_passes.TranslateByteCode,
            untyped_passes.FixupArgs,
            untyped_passes.IRProcessing,
            untyped_passes.GenericRewrites,
            untyped_passes.ReconstructSSA,
            typed_passes.NopythonTypeInference,
            typed_passes.PreLowerStripPhis,
            typed_passes.IRLegalization,
            typed_passes.AnnotateTypes,
            typed_passes.NativeLowering,
            typed_passes.NoPythonBackend,
        ):
            manager.add_pass(each)
        manager.finalize()
        return [manager]


def _field(context: Any, builder: Any, kind: Any, value: Any, name: str, *inner: int) -> Any:
    place = context.data_model_manager[kind].get_field_position(name)
    return builder.extract_value(value, [place, *inner])


def _size(context: Any, builder: Any, kind: Any, array: Any, axis: int) -> Any:
    return _field(context, builder, kind, array, "shape", axis)


def _element(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """Return the address of an element of a contiguous array, or None for any other indexing."""
    (kind, index_kind, *_), (array, index, *_) = signature.args, arguments
    is_tuple = isinstance(index_kind, types.BaseTuple)
    kinds = list(index_kind) if is_tuple else [index_kind]
    is_plain = kind.layout == "C" and isinstance(kind.dtype, types.Number | types.Boolean)
    if not (is_plain and len(kinds) == kind.ndim):
        return None
    if not all(isinstance(each, types.Integer) for each in kinds):
        return None
    offset = None
    for axis, each in enumerate(kinds):
        place = builder.extract_value(index, axis) if is_tuple else index
        place = context.cast(builder, place, each, types.intp if each.signed else types.uintp)
        size = _size(context, builder, kind, array, axis) if each.signed or axis else None
        if each.signed:
            is_from_end = builder.icmp_signed("<", place, place.type(0))
            place = builder.select(is_from_end, builder.add(place, size), place)
        offset = builder.add(builder.mul(offset, size), place) if axis else place
    return builder.gep(_field(context, builder, kind, array, "data"), [offset], inbounds=True)


@lower_builtin(operator.getitem, types.Array, types.Integer)  # type: ignore[untyped-decorator]
@lower_builtin(operator.getitem, types.Array, types.BaseTuple)  # type: ignore[untyped-decorator]
def _get(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    if (address := _element(context, builder, signature, arguments)) is not None:
        return arrayobj.load_item(context, builder, signature.args[0], address)
    is_tuple = isinstance(signature.args[1], types.BaseTuple)
    general = arrayobj.getitem_array_tuple if is_tuple else arrayobj.getitem_arraynd_intp
    return general(context, builder, signature, arguments)


@lower_builtin(operator.setitem, types.Array, types.Any, types.Any)  # type: ignore[untyped-decorator]
def _set(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    if (address := _element(context, builder, signature, arguments)) is None:
        return arrayobj.setitem_array(context, builder, signature, arguments)
    kind, _, value_kind = signature.args
    value = context.cast(builder, arguments[2], value_kind, kind.dtype)
    return arrayobj.store_item(context, builder, kind, value, address)


@lower_builtin(len, types.Array)  # type: ignore[untyped-decorator]
def _length(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return _size(context, builder, signature.args[0], arguments[0], 0)


@lower_builtin("getiter", types.range_state64_type)  # type: ignore[untyped-decorator]
def _start_range(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    start, stop, step = cgutils.unpack_tuple(builder, arguments[0], 3)
    next_value = cgutils.alloca_once_value(builder, start)
    # The last field is numba's count of the steps that are left, which is not needed here.
    return cgutils.make_anonymous_struct(builder, [next_value, stop, step, next_value])


@lower_builtin("iternext", types.range_iter64_type)  # type: ignore[untyped-decorator]
def _step_range(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    next_value, stop, step = cgutils.unpack_tuple(builder, arguments[0], 3)
    value = builder.load(next_value)
    builder.store(builder.add(value, step, flags=["nsw"]), next_value)
    is_within = builder.select(
        builder.icmp_signed(">", step, step.type(0)),
        builder.icmp_signed("<", value, stop),
        builder.icmp_signed(">", value, stop),
    )
    return cgutils.make_anonymous_struct(builder, [value, is_within])
