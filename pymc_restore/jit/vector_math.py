"""Elementary functions as straight-line code, which lets the compiler vectorise loops over data.

A call to the C library takes one number at a time, and stops its whole loop from being vectorised.
These reduce the argument and sum a Taylor series, and are within a few units in the last place.
"""

import math
import re
from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import binding, ir

_ROUNDER = 1.5 * 2**52  # adding this leaves the nearest integer in a float's low bits
_LOG_2 = 0.6931471805599453, 2.3190468138462996e-17  # each part is the rest of those before
_HALF_PI = 1.5707963267948966, 6.123233995736766e-17, -1.4973849048591698e-33
_ROOT_HALF_BITS, _MANTISSA, _BIAS = 0x3FE6A09E667F3BCD, 52, 1023
_NAME = re.compile(r"llvm\.(exp|log|pow|sin|cos|tanh)\.(?:v(\d+))?f64|(expm1|log1p|tanh)")


class _Maths:
    """Emits operations on doubles, or on vectors of `lanes` of them. Numbers become constants."""

    def __init__(self, module: ir.Module, name: str, lanes: int, arity: int) -> None:
        def shaped(kind: ir.Type) -> ir.Type:
            return ir.VectorType(kind, lanes) if lanes else kind

        self.real, self.whole = shaped(ir.DoubleType()), shaped(ir.IntType(64))
        function = ir.Function(module, ir.FunctionType(self.real, [self.real] * arity), name)
        function.attributes.add("alwaysinline")
        function.linkage = "linkonce_odr"
        self.x, self.y = function.args[0], function.args[-1]
        self.builder = ir.IRBuilder(function.append_basic_block())
        self._lanes, fused = lanes, f"llvm.fma.{f'v{lanes}' * bool(lanes)}f64"
        self._fma = module.globals.get(fused) or ir.Function(
            module, ir.FunctionType(self.real, [self.real] * 3), fused
        )

    def _value(self, x: Any) -> ir.Value:
        if not isinstance(x, int | float):
            return x
        kind = self.whole if isinstance(x, int) else self.real
        return ir.Constant(kind, [x] * self._lanes if self._lanes else x)

    def __getattr__(self, operation: str) -> Callable[..., ir.Value]:
        return lambda *operands: getattr(self.builder, operation)(*map(self._value, operands))

    def fma(self, *operands: Any) -> ir.Value:
        return self.builder.call(self._fma, list(map(self._value, operands)))

    def where(self, a: Any, relation: str, b: Any, then: Any, otherwise: Any) -> ir.Value:
        """Select by a comparison, which is false for NaN."""
        holds = self.builder.fcmp_ordered(relation, self._value(a), self._value(b))
        return self.select(holds, then, otherwise)

    def clip(self, x: ir.Value, low: float, high: float) -> ir.Value:
        return self.where(x, "<", low, low, self.where(x, ">", high, high, x))

    def bits(self, x: Any) -> ir.Value:
        return self.builder.bitcast(self._value(x), self.whole)

    def from_bits(self, bits: ir.Value) -> ir.Value:
        return self.builder.bitcast(bits, self.real)

    def size(self, x: ir.Value) -> ir.Value:
        return self.from_bits(self.and_(self.bits(x), 2**63 - 1))

    def series(self, x: ir.Value, terms: Sequence[Any]) -> ir.Value:
        """Sum a polynomial by Estrin's scheme, whose steps can overlap."""
        while len(terms) > 1:
            pairs = [self.fma(high, x, low) for low, high in zip(terms[::2], terms[1::2])]
            terms, x = [*pairs, *terms[2 * len(pairs) :]], self.fmul(x, x)
        return terms[0]

    def reduced(self, x: ir.Value, period: Sequence[float]) -> tuple[ir.Value, ir.Value]:
        """Return the nearest multiple of a period as an integer, and what is left of `x`."""
        shifted = self.fma(x, 1 / period[0], _ROUNDER)
        count = self.fsub(shifted, _ROUNDER)
        for part in period:
            x = self.fma(count, -part, x)
        return self.sub(self.bits(shifted), self.bits(_ROUNDER)), x


def _exp(m: _Maths, x: ir.Value | None = None) -> ir.Value:
    n, r = m.reduced(m.clip(m.x if x is None else x, -746.0, 710.0), _LOG_2)
    result = m.fma(
        r, m.fma(r, m.series(r, [1 / math.factorial(k) for k in range(2, 14)]), 1.0), 1.0
    )
    half = m.ashr(n, 1)
    for power in (half, m.sub(n, half)):  # in two steps, since 2^n itself may be out of range
        result = m.fmul(result, m.from_bits(m.shl(m.add(power, _BIAS), _MANTISSA)))
    return result


def _log(m: _Maths, x: ir.Value | None = None, correction: Any = 0.0) -> ir.Value:
    x = m.x if x is None else x
    bits = m.bits(m.where(x, "<", 2.0**-1000, m.fmul(x, 2.0**100), x))
    n = m.ashr(m.sub(bits, _ROOT_HALF_BITS), _MANTISSA)
    count = m.fsub(m.from_bits(m.add(n, m.bits(_ROUNDER))), _ROUNDER)
    count = m.where(x, "<", 2.0**-1000, m.fsub(count, 100.0), count)
    excess = m.fsub(m.from_bits(m.sub(bits, m.shl(n, _MANTISSA))), 1.0)
    # log(1 + e) = 2 atanh(s) with s = e / (2 + e), and 2 s = e - s e.
    s = m.fdiv(excess, m.fadd(excess, 2.0))
    square = m.fmul(s, s)
    rest = m.fmul(square, m.series(square, [2 / k for k in range(3, 23, 2)]))
    small = m.fma(s, m.fsub(rest, excess), m.fma(count, _LOG_2[1], correction))
    result = m.fma(count, _LOG_2[0], m.fadd(excess, small))
    outside = m.where(x, "==", 0.0, -math.inf, math.nan)
    return m.where(x, ">", 0.0, m.where(x, "<", math.inf, result, x), outside)


def _log1p(m: _Maths) -> ir.Value:
    rounded = m.fadd(m.x, 1.0)
    return _log(m, rounded, m.fdiv(m.fsub(m.x, m.fsub(rounded, 1.0)), rounded))


def _pow(m: _Maths) -> ir.Value:
    """Its error is that of rounding y log(x), and so no more than the exponent's own would make."""
    base, power = m.size(m.x), m.size(m.y)
    log = m.where(base, "==", 1.0, 0.0, m.where(m.y, "==", 0.0, 0.0, m.fmul(m.y, _log(m, base))))
    result, shifted = _exp(m, log), m.fadd(power, 2.0**52)
    signed = m.from_bits(m.xor(m.bits(result), m.shl(m.bits(shifted), 63)))
    unreal = m.where(base, "<", math.inf, math.nan, result)
    signed = m.where(m.fsub(shifted, 2.0**52), "==", power, signed, unreal)
    return m.where(m.x, "<", 0.0, m.where(power, ">=", 2.0**52, result, signed), result)


def _sin(m: _Maths, quarter_turns: int = 0) -> ir.Value:
    n, r = m.reduced(m.x, _HALF_PI)
    # Beyond 1e15, where floats are a radian apart, the result is only some value in range.
    r = m.where(m.fsub(m.x, m.x), "==", 0.0, m.clip(r, -1.0, 1.0), math.nan)
    n, square = m.add(n, quarter_turns), m.fmul(r, r)
    odd, even = (
        m.fmul(
            square, m.series(square, [(-1) ** k / math.factorial(2 * k + j) for k in range(1, 9)])
        )
        for j in (1, 0)
    )
    swapped = m.builder.icmp_signed("!=", m.and_(n, 1), m.and_(n, 0))
    size = m.select(swapped, m.fadd(even, 1.0), m.fma(r, odd, r))
    return m.from_bits(m.xor(m.bits(size), m.shl(m.and_(n, 2), 62)))


def _near_expm1(m: _Maths, x: ir.Value) -> ir.Value:
    """Return exp(x) - 1 with no cancelling near zero, for `x` of moderate size."""
    n, r = m.reduced(m.clip(x, -44.0, 44.0), _LOG_2)
    rest = m.fma(m.fmul(r, r), m.series(r, [1 / math.factorial(k) for k in range(2, 14)]), r)
    power = m.from_bits(m.shl(m.add(n, _BIAS), _MANTISSA))
    return m.fma(power, rest, m.fsub(power, 1.0))


def _expm1(m: _Maths) -> ir.Value:
    return m.where(m.x, ">", 44.0, _exp(m), _near_expm1(m, m.x))


def _tanh(m: _Maths) -> ir.Value:
    excess = _near_expm1(m, m.fadd(m.x, m.x))
    return m.fdiv(excess, m.fadd(excess, 2.0))


_BODIES: dict[str, Callable[[_Maths], ir.Value]] = {
    **dict(exp=_exp, expm1=_expm1, log=_log, log1p=_log1p, pow=_pow),
    **dict(tanh=_tanh, sin=_sin, cos=lambda m: _sin(m, 1)),
}


def inline_elementary_functions(module: binding.ModuleRef, features: str) -> None:
    """Make a module call these functions, if its processor's `features` suit them."""
    if not ("+fma," in features + "," or module.triple.startswith(("aarch64", "arm64"))):
        return
    ours = ir.Module()
    ours.triple, ours.data_layout = module.triple, module.data_layout
    for function in list(module.functions):
        if function.is_declaration and (match := _NAME.fullmatch(function.name)):
            name, lanes = match[1] or match[3], int(match[2] or 0)
            function.name = f"restore_{name}_{lanes}"
            maths = _Maths(ours, function.name, lanes, 1 + (name == "pow"))
            maths.builder.ret(_BODIES[name](maths))
    module.link_in(binding.parse_assembly(str(ours)))
