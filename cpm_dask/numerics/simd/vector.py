"""Numbers in LLVM's vector registers, one for each lane, with Python's operators."""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba.core.cgutils import get_or_insert_function

#: The points that share each instruction. A lane's result never depends on the others.
LANES = 4
DOUBLE, INDEX = ir.DoubleType(), ir.IntType(64)
DOUBLES, INTEGERS = ir.VectorType(DOUBLE, LANES), ir.VectorType(INDEX, LANES)


def _operator(name: str, *comparison: str) -> Callable[["Vector", Any], "Vector"]:
    def apply(self: "Vector", other: Any) -> "Vector":
        return self.instruction(name, *comparison, self.value, self.like(other).value)

    return apply


class Vector:
    """Of doubles; or of bits, from a comparison. Each operation writes an instruction."""

    def __init__(self, builder: ir.IRBuilder, value: ir.Value) -> None:
        self.builder, self.value = builder, value

    @classmethod
    def constant(cls, builder: ir.IRBuilder, number: float) -> "Vector":
        """The same in every lane."""
        return cls(builder, DOUBLES([DOUBLE(float(number))] * LANES))

    def like(self, other: "Vector | float") -> "Vector":
        """A vector, or a number as one."""
        return other if isinstance(other, Vector) else self.constant(self.builder, other)

    def instruction(self, name: str, *arguments: Any) -> "Vector":
        """The result of a method of the builder."""
        return Vector(self.builder, getattr(self.builder, name)(*arguments))

    __add__, __sub__, __mul__, __truediv__ = map(_operator, ("fadd", "fsub", "fmul", "fdiv"))
    __and__, __or__, __xor__ = map(_operator, ("and_", "or_", "xor"))
    __lt__, __le__, __gt__, __ge__, equals = (
        _operator("fcmp_ordered", relation) for relation in ("<", "<=", ">", ">=", "==")
    )
    differs = _operator("fcmp_unordered", "!=")

    def __neg__(self) -> "Vector":
        return self.instruction("fneg", self.value)

    def __abs__(self) -> "Vector":
        if getattr(self.value, "opname", None) == "fneg":  # Then f(|x|) and f(|−x|) are made once.
            return abs(Vector(self.builder, self.value.operands[0]))
        return self.intrinsic("fabs")

    def intrinsic(self, name: str, *others: "Vector | float") -> "Vector":
        """One of LLVM's own functions, with this as its first argument."""
        kind = ir.FunctionType(DOUBLES, [DOUBLES] * (1 + len(others)))
        function = get_or_insert_function(self.builder.module, kind, f"llvm.{name}.v{LANES}f64")
        return self.instruction("call", function, [self.like(v).value for v in (self, *others)])

    def times_plus(self, factor: "Vector | float", term: "Vector | float") -> "Vector":
        """With one rounding, where the processor can."""
        return self.intrinsic("fmuladd", factor, term)

    def choose(self, where_set: "Vector | float", elsewhere: "Vector | float") -> "Vector":
        """`np.where`, by these bits."""
        values = (self.like(each).value for each in (where_set, elsewhere))
        return self.instruction("select", self.value, *values)

    def on_bits(self, *operations: tuple[str, int]) -> "Vector":
        """After these instructions, each with a constant, on the doubles' own 64 bits."""
        bits = self.builder.bitcast(self.value, INTEGERS)
        for name, number in operations:
            bits = getattr(self.builder, name)(bits, INTEGERS([INDEX(number)] * LANES))
        return self.instruction("bitcast", bits, DOUBLES)
