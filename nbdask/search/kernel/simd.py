"""Arithmetic on LLVM values, so that vectorised code can be written as ordinary Python expressions.

Nothing is computed here: ``a * b + c`` appends instructions to the function that is being built. A Python
``for`` loop is therefore unrolled. `Code.loop` emits a loop that runs in the compiled function.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
from llvmlite import ir

FLOAT, DOUBLE, INT32, INT64 = ir.FloatType(), ir.DoubleType(), ir.IntType(32), ir.IntType(64)
#: The alignment in bytes that NumPy guarantees for float32. Access to better aligned memory is no slower.
_ALIGNMENT = 4


@dataclass(frozen=True, eq=False)
class Value:
    """A scalar, or a vector with one number in each SIMD lane. Scalars are broadcast when needed."""

    code: "Code"
    raw: Any

    @property
    def is_vector(self) -> bool:
        return isinstance(self.raw.type, ir.VectorType)

    @property
    def element(self) -> Any:
        return self.raw.type.element if self.is_vector else self.raw.type

    def broadcast(self) -> "Value":
        """Return a vector with this number in every lane."""
        if self.is_vector:
            return self
        builder, blank = self.code.builder, self.code.vector(self.element)(ir.Undefined)
        first = builder.insert_element(blank, self.raw, INT32(0))
        return Value(self.code, builder.shuffle_vector(first, blank, self.code.vector(INT32)(None)))

    def lane(self, index: int) -> "Value":
        """Return the number in one lane of this vector."""
        return Value(self.code, self.code.builder.extract_element(self.raw, INT32(index)))

    def lanes_at(self, indices: Sequence[int]) -> "Value":
        """Return a vector of these lanes."""
        chosen = ir.VectorType(INT32, len(indices))(list(indices))
        return Value(self.code, self.code.builder.shuffle_vector(self.raw, self.raw, chosen))

    def intrinsic(self, name: str, other: "Value") -> "Value":
        """Return one of LLVM's functions of two integers, such as ``umax``."""
        signature = ir.FunctionType(self.raw.type, [self.raw.type] * 2)
        function = self.code.module.declare_intrinsic(f"llvm.{name}.{self._suffix}", (), signature)
        return Value(self.code, self.code.builder.call(function, [self.raw, other.raw]))

    def reduced(self, name: str) -> "Value":
        """Return the same function of all the lanes."""
        signature = ir.FunctionType(self.element, [self.raw.type])
        function = self.code.module.declare_intrinsic(
            f"llvm.vector.reduce.{name}.{self._suffix}", (), signature
        )
        return Value(self.code, self.code.builder.call(function, [self.raw]))

    def has_negative(self) -> "Value":
        """Return whether any of this vector's integers is negative."""
        builder, bits = self.code.builder, ir.IntType(self.raw.type.count)
        signs = builder.bitcast(builder.icmp_signed("<", self.raw, self.raw.type(None)), bits)
        return Value(self.code, builder.icmp_unsigned("!=", signs, bits(0)))

    @property
    def _suffix(self) -> str:
        return f"v{self.raw.type.count}{self.element}" if self.is_vector else str(self.element)

    def cast(self, instruction: str, element: Any) -> "Value":
        target = self.code.vector(element) if self.is_vector else element
        return Value(self.code, getattr(self.code.builder, instruction)(self.raw, target))

    def floor(self) -> "Value":
        """Round a scalar down."""
        function = self.code.module.declare_intrinsic("llvm.floor", [self.raw.type])
        return Value(self.code, self.code.builder.call(function, [self.raw]))

    def where(self, chosen: "Value", otherwise: "Value") -> "Value":
        """Return ``chosen`` in the lanes where this comparison is true, and ``otherwise`` in the rest."""
        return Value(self.code, self.code.builder.select(self.raw, *chosen._pair(otherwise)))

    def multiply_add(self, factor: "Value | float", term: "Value") -> "Value":
        """Return self·factor + term as one instruction, which LLVM does not split to reuse the product."""
        operands = [*self._pair(factor), term.raw]
        kind = term.raw.type
        signature = ir.FunctionType(kind, [kind] * 3)
        function = self.code.module.declare_intrinsic(f"llvm.fmuladd.v{self.code.lanes}f32", (), signature)
        return Value(self.code, self.code.builder.call(function, operands))

    def _pair(self, other: "Value | float") -> tuple[Any, Any]:
        if not isinstance(other, Value):
            other = Value(self.code, self.element(other))
        if self.is_vector or other.is_vector:
            return self.broadcast().raw, other.broadcast().raw
        return self.raw, other.raw

    def _apply(self, name: str, other: "Value | float") -> "Value":
        builder = self.code.builder
        if isinstance(self.element, ir.IntType):
            return Value(self.code, getattr(builder, name)(*self._pair(other)))
        # "contract" allows fused multiply-adds, but no reordering.
        return Value(self.code, getattr(builder, "f" + name)(*self._pair(other), flags=["contract"]))

    def __add__(self, other: "Value | float") -> "Value":
        return self._apply("add", other)

    def __sub__(self, other: "Value | float") -> "Value":
        return self._apply("sub", other)

    def __mul__(self, other: "Value | float") -> "Value":
        return self._apply("mul", other)

    def __floordiv__(self, other: "Value | int") -> "Value":
        return self._apply("sdiv", other)

    def __and__(self, other: "Value | int") -> "Value":
        return self._apply("and_", other)

    def __or__(self, other: "Value | int") -> "Value":
        return self._apply("or_", other)

    def __rshift__(self, other: "Value | int") -> "Value":
        return self._apply("ashr", other)

    def __neg__(self) -> "Value":
        return Value(self.code, self.code.builder.fneg(self.raw, flags=["contract"]))

    def __gt__(self, other: "Value | int") -> "Value":
        """Compare integers."""
        return Value(self.code, self.code.builder.icmp_signed(">", *self._pair(other)))


def larger(first: Value, second: Value) -> Value:
    return (first > second).where(first, second)


def smaller(first: Value, second: Value) -> Value:
    return (first > second).where(second, first)


def transpose(vectors: list[Value]) -> list[Value]:
    """Emit the transpose of a square matrix whose elements are single lanes, or runs of lanes."""
    code, count = vectors[0].code, len(vectors)
    width = code.lanes // count

    def pick(first: Value, second: Value, items: list[int]) -> Value:
        lanes: Any = code.vector(INT32)([width * item + lane for item in items for lane in range(width)])
        return Value(code, code.builder.shuffle_vector(first.raw, second.raw, lanes))

    # Each stage swaps the blocks off the diagonal, with blocks twice as large as in the stage before.
    size = 1
    while size < count:
        for row in (each for each in range(count) if not each & size):
            upper, lower = vectors[row], vectors[row + size]
            vectors[row] = pick(upper, lower, [count + n - size if n & size else n for n in range(count)])
            vectors[row + size] = pick(
                upper, lower, [count + n if n & size else n + size for n in range(count)]
            )
        size *= 2
    return vectors


@dataclass(frozen=True, eq=False)
class Complex:
    """Real and imaginary parts in separate registers, so that no arithmetic crosses lanes."""

    real: Value
    imag: Value

    def __add__(self, other: "Complex") -> "Complex":
        return Complex(self.real + other.real, self.imag + other.imag)

    def __sub__(self, other: "Complex") -> "Complex":
        return Complex(self.real - other.real, self.imag - other.imag)

    def __mul__(self, other: "Complex | complex") -> "Complex":
        return Complex(
            self.real * other.real - self.imag * other.imag, self.real * other.imag + self.imag * other.real
        )

    def interleaved(self) -> Value:
        """Return a vector that repeats the real and the imaginary part of this scalar."""
        code = self.real.code
        order = code.vector(INT32)([0, code.lanes] * (code.lanes // 2))
        return Value(
            code, code.builder.shuffle_vector(self.real.broadcast().raw, self.imag.broadcast().raw, order)
        )


@dataclass(frozen=True, eq=False)
class Array:
    """Memory that holds items of one LLVM type."""

    code: "Code"
    pointer: Any
    item: Any

    def viewed(self, item: Any) -> "Array":
        return Array(self.code, self.pointer, item)

    def after(self, count: Value | int) -> "Array":
        """Return the array without its first ``count`` items."""
        index = count.raw if isinstance(count, Value) else INT64(count)
        pointer = self.code.builder.gep(self.pointer, [index], inbounds=True, source_etype=self.item)
        return Array(self.code, pointer, self.item)

    def __getitem__(self, index: Value | int) -> Value:
        loaded = self.code.builder.load(self.after(index).pointer, typ=self.item, align=_ALIGNMENT)
        return Value(self.code, loaded)

    def __setitem__(self, index: Value | int, value: Value) -> None:
        value = value.broadcast() if isinstance(self.item, ir.VectorType) else value
        self.code.builder.store(value.raw, self.after(index).pointer, align=_ALIGNMENT)


@dataclass(frozen=True, eq=False)
class ComplexArray:
    """Memory in which real and imaginary items alternate."""

    parts: Array

    def after(self, count: Value | int) -> "ComplexArray":
        return ComplexArray(self.parts.after(count * 2))

    def __getitem__(self, index: Value | int) -> Complex:
        parts = self.after(index).parts
        return Complex(parts[0], parts[1])

    def __setitem__(self, index: Value | int, value: Complex) -> None:
        parts = self.after(index).parts
        parts[0], parts[1] = value.real, value.imag


class Code:
    """A function under construction. Its arguments are pointers to memory that does not overlap."""

    def __init__(self, name: str, arguments: int, lanes: int) -> None:
        self.lanes = lanes
        self.module = ir.Module()
        signature = ir.FunctionType(ir.VoidType(), [ir.PointerType()] * arguments)
        function = ir.Function(self.module, signature, name)
        for argument in function.args:
            argument.add_attribute("noalias")
        self.arguments = [Array(self, argument, FLOAT) for argument in function.args]
        self.builder = ir.IRBuilder(function.append_basic_block())

    def vector(self, element: Any) -> Any:
        return ir.VectorType(element, self.lanes)

    @contextmanager
    def widened(self, lanes: int) -> Iterator[None]:
        """In the ``with`` block, vectors have this many lanes. LLVM divides them among its registers."""
        self.lanes, usual = lanes, self.lanes
        yield
        self.lanes = usual

    def integer(self, value: Value | int) -> Value:
        return value if isinstance(value, Value) else Value(self, INT64(value))

    def table(self, values: Sequence[float], element: Any) -> Array:
        """Return an array of constants that is stored with the code."""
        kind = ir.ArrayType(element, len(values))
        variable = ir.GlobalVariable(self.module, kind, self.module.get_unique_name("table"))
        variable.initializer = kind([element(value) for value in values])
        variable.global_constant, variable.linkage = True, "internal"
        return Array(self, self.builder.bitcast(variable, ir.PointerType()), element)

    def complex_table(self, values: Any) -> ComplexArray:
        parts = np.ravel(values).astype(np.complex64).view(np.float32)
        return ComplexArray(self.table(parts.tolist(), FLOAT))

    def variable(self, value: Value) -> Array:
        """Return an array of one item that a loop may change. LLVM keeps it in a register."""
        with self.builder.goto_entry_block():
            slot = self.builder.alloca(value.raw.type)
            array = Array(self, self.builder.bitcast(slot, ir.PointerType()), value.raw.type)
        array[0] = value
        return array

    @contextmanager
    def loop(self, stop: Value | int, start: Value | int = 0) -> Iterator[Value]:
        """Emit a loop that runs the ``with`` block for each index in ``range(start, stop)``."""
        builder, index = self.builder, self.variable(self.integer(start))
        test, body, done = (builder.append_basic_block() for _ in range(3))
        builder.branch(test)
        builder.position_at_end(test)
        builder.cbranch((self.integer(stop) > index[0]).raw, body, done)
        builder.position_at_end(body)
        yield index[0]
        index[0] = index[0] + 1
        builder.branch(test)
        builder.position_at_end(done)

    def when(self, condition: Value) -> Any:
        """Emit a branch that runs the ``with`` block only if the condition is true."""
        return self.builder.if_then(condition.raw)

    def finish(self) -> str:
        self.builder.ret_void()
        return str(self.module)
