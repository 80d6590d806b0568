"""A lean stand-in for NumPy arrays in the innermost loops.

Numba passes an array as seven words or more, and tests each index for a negative sign. For the few
numbers of a small plant that costs more than the arithmetic, at run time and in the compiler. A view
is a pointer and a shape. It has ``len``, ``size``, ``flat``, rows, and elements by index from zero.
Indices are checked only if NUMBA_BOUNDSCHECK=1, as those of Numba's arrays are.
"""

import operator
from typing import Any

from numba.core import cgutils, types
from numba.core.typing.templates import (
    AbstractTemplate,
    AttributeTemplate,
    infer,
    infer_getattr,
    infer_global,
    signature,
)
from numba.extending import intrinsic as _intrinsic
from numba.extending import lower_builtin, lower_getattr, models, register_model


class View(types.Type):
    def __init__(self, dtype: Any, ndim: int) -> None:
        self.dtype, self.ndim, self.layout = dtype, ndim, "C"
        super().__init__(f"view{ndim}d_{dtype}")


@register_model(View)
class _Layout(models.StructModel):
    def __init__(self, manager: Any, kind: View) -> None:
        fields = [("data", types.CPointer(kind.dtype)), ("shape", types.UniTuple(types.intp, kind.ndim))]
        super().__init__(manager, kind, fields)


def _viewed(kind: Any) -> Any:
    if isinstance(kind, types.Array):
        if kind.layout != "C":
            raise TypeError("Only a contiguous array has a view.")
        return View(kind.dtype, kind.ndim)
    if isinstance(kind, types.BaseTuple):
        return types.BaseTuple.from_types(
            [_viewed(each) for each in kind], getattr(kind, "instance_class", None)
        )
    return kind


def _pack(context: Any, builder: Any, kind: View, data: Any, shape: list[Any]) -> Any:
    empty = cgutils.get_null_value(context.get_value_type(kind))
    return builder.insert_value(builder.insert_value(empty, data, 0), cgutils.pack_array(builder, shape), 1)


def _convert(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    if isinstance(kind, types.Array):
        array = context.make_array(kind)(context, builder, value)
        return _pack(context, builder, _viewed(kind), array.data, cgutils.unpack_tuple(builder, array.shape))
    if isinstance(kind, types.BaseTuple):
        parts = [
            _convert(context, builder, each, builder.extract_value(value, i)) for i, each in enumerate(kind)
        ]
        return context.make_tuple(builder, _viewed(kind), parts)
    if context.enable_nrt:
        context.nrt.incref(builder, kind, value)  # Such as a random generator, which the caller will release.
    return value


@_intrinsic
def _view(_: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        return _convert(context, builder, value, values[0])

    return _viewed(value)(value), generate


# In a kernel: view(a) for a contiguous array, or for a tuple or named tuple that holds some. A view
# does not keep its array alive, so take it only of the kernel's arguments.
view: Any = _view


def _element(kind: View, index: Any) -> Any:
    indices = list(index) if isinstance(index, types.BaseTuple) else [index]
    if len(indices) > kind.ndim or not all(isinstance(each, types.Integer) for each in indices):
        return None
    return kind.dtype if len(indices) == kind.ndim else View(kind.dtype, kind.ndim - len(indices))


@infer_global(operator.getitem)
class _Get(AbstractTemplate):
    def generic(self, arguments: Any, _: Any) -> Any:
        if isinstance(arguments[0], View) and (element := _element(*arguments)):
            return signature(element, *arguments)
        return None


@infer
class _ConstantIndex(AbstractTemplate):
    key = "static_getitem"

    def generic(self, arguments: Any, _: Any) -> None:
        kind, index = arguments
        indices = index if isinstance(index, tuple) else (index,)
        if isinstance(kind, View) and any(isinstance(each, int) and each < 0 for each in indices):
            raise IndexError("A view has no negative indices. Count from zero, with len().")


@infer_global(operator.setitem)
class _Set(AbstractTemplate):
    def generic(self, arguments: Any, _: Any) -> Any:
        kind, index, _value = arguments
        if isinstance(kind, View) and _element(kind, index) == kind.dtype:
            return signature(types.none, kind, index, kind.dtype)
        return None


@infer_global(len)
class _Length(AbstractTemplate):
    def generic(self, arguments: Any, _: Any) -> Any:
        return signature(types.intp, *arguments) if isinstance(arguments[0], View) else None


@infer_getattr
class _Attributes(AttributeTemplate):
    key = View

    def generic_resolve(self, kind: View, name: str) -> Any:
        return {"size": types.intp, "flat": View(kind.dtype, 1)}.get(name)


def _check_indices(context: Any, builder: Any, indices: list[Any], shape: list[Any]) -> None:
    for axis, index in enumerate(indices):
        # Compared without its sign, a negative index is too large as well.
        with cgutils.if_unlikely(builder, builder.icmp_unsigned(">=", index, shape[axis])):
            place = f"{context.fndesc.modname}.{context.fndesc.qualname}"
            message = f"An index for axis {axis} is out of bounds in {place}."
            context.call_conv.return_user_exc(builder, IndexError, (message,))


def _locate(context: Any, builder: Any, kinds: Any, values: Any) -> tuple[Any, list[Any]]:
    """The address of an element or row, and the shape that remains."""
    shape = cgutils.unpack_tuple(builder, builder.extract_value(values[0], 1))
    several = isinstance(kinds[1], types.BaseTuple)
    pairs = (
        zip(cgutils.unpack_tuple(builder, values[1]), kinds[1], strict=True)
        if several
        else [(values[1], kinds[1])]
    )
    indices = [context.cast(builder, index, kind, types.intp) for index, kind in pairs]
    if context.enable_boundscheck:
        _check_indices(context, builder, indices, shape)
    offset = indices[0]
    for axis in range(1, len(shape)):
        offset = builder.mul(offset, shape[axis])
        if axis < len(indices):
            offset = builder.add(offset, indices[axis])
    return builder.gep(builder.extract_value(values[0], 0), [offset], inbounds=True), shape[len(indices) :]


@lower_builtin(operator.getitem, View, types.Integer)
@lower_builtin(operator.getitem, View, types.BaseTuple)
def _get(context: Any, builder: Any, call: Any, values: Any) -> Any:
    address, rest = _locate(context, builder, call.args, values)
    if rest:
        return _pack(context, builder, call.return_type, address, rest)
    return context.unpack_value(builder, call.return_type, address)


@lower_builtin(operator.setitem, View, types.Any, types.Any)
def _set(context: Any, builder: Any, call: Any, values: Any) -> Any:
    builder.store(values[2], _locate(context, builder, call.args, values)[0])
    return context.get_dummy_value()


@lower_builtin(len, View)
def _length(_: Any, builder: Any, __: Any, values: Any) -> Any:
    return builder.extract_value(values[0], [1, 0])


@lower_getattr(View, "size")
def _size(_: Any, builder: Any, __: View, value: Any) -> Any:
    size, *others = cgutils.unpack_tuple(builder, builder.extract_value(value, 1))
    for length in others:
        size = builder.mul(size, length)
    return size


@lower_getattr(View, "flat")
def _flat(context: Any, builder: Any, kind: View, value: Any) -> Any:
    size = _size(context, builder, kind, value)
    return _pack(context, builder, View(kind.dtype, 1), builder.extract_value(value, 0), [size])
