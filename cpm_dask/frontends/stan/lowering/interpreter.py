"""Runs a program's transformed data, and then its log density on a traced point."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from cpm_dask.frontends.stan.lowering import checks, constraints
from cpm_dask.frontends.stan.lowering.densities import DENSITIES
from cpm_dask.frontends.stan.lowering.functions import FUNCTIONS, MATRIX_FUNCTIONS, stack, total
from cpm_dask.frontends.stan.lowering.mir import Node, element_type, tagged
from cpm_dask.numerics.cancellation import poll
from cpm_dask.numerics.simd.tape import Unsupported
from cpm_dask.numerics.simd.traced import Traced, moved, reduced, where

Scope = dict[str, Any]
#: This many take about ten seconds.
_MOST_EXPRESSIONS = 1_500_000
_FUNCTIONS = FUNCTIONS | DENSITIES
#: Sizes depend on the data alone, so Stan's own code has checked them.
_PASSED_OVER = "FnPrint", "FnValidateSize", "FnValidateSizePositive", "check_matching_dims"
_TO_MATRIX = {"UVector": np.s_[:, None], "URowVector": np.s_[None, :]}
_FROM_MATRIX = {"UVector": np.s_[:, 0], "URowVector": np.s_[0, :]}


def log_density(program: dict[str, Any], data: Mapping[str, Any], point: Traced) -> Any:
    """With the Jacobian and all constants; or NaN, at a point that Stan might reject."""
    with checks.collecting() as conditions:
        interpreter = _Interpreter(program, data, point)
        interpreter.run_all(program["prepare_data"], interpreter.globals)
        for name, _, fields in program["output_vars"]:
            if dict(fields)["out_block"] == "Parameters":
                interpreter.parameters[name] = dict(fields)
        interpreter.run_all(program["log_prob"], interpreter.globals)
    level = total(stack(*interpreter.terms))
    return level + where(reduced(np.bitwise_and, stack(True, *conditions)), 0.0, np.nan)


class _Interpreter:
    def __init__(self, program: dict[str, Any], data: Mapping[str, Any], point: Traced) -> None:
        self.terms: list[Any] = []
        self.globals = Scope()
        #: Their declarations. They come after the transformed data, whose locals may share names.
        self.parameters: dict[str, dict[str, Any]] = {}
        self._unread, self._expressions = point, 0
        self._functions = [dict(each) for each in program["functions_block"]]
        self._data = {name: data.get(name, []) for name, *_ in program["input_vars"]}

    def run_all(self, statements: list[Node], scope: Scope) -> Node | None:
        """The statement that ended them early, if one did."""
        for statement in statements:
            if ending := self._run(statement, scope):
                return ending
        return None

    def _run(self, statement: Node, scope: Scope) -> Node | None:
        match statement.kind, statement.parts:
            case "Decl", fields:
                self._declare(dict(fields), scope)
            case "Assignment", [[["LVariable", name], indices], _, value]:
                self._assign(name, indices, self._value(value, scope), scope)
            case "TargetPE" | "JacobianPE", [value]:
                self._add(self._value(value, scope))
            case "Block" | "SList" | "Profile", [*_, statements]:
                return self.run_all(statements, scope)
            case "IfElse", [test, body, others]:
                condition = self._value(test, scope)
                if isinstance(condition, Traced) and _rules_out(body):
                    checks.require(condition == 0)
                    return self.run_all(others, scope)
                return self.run_all([body] if condition else others, scope)
            case "For" | "While", _:
                return self._loop(statement, scope)
            case "Return" | "Break" | "Continue", _:
                return statement
            case "NRFunApp", [["UserDefined", name, _], arguments]:
                self._call_own(name, arguments, scope)
            case "NRFunApp", [["CompilerInternal", ["FnCheck", *fields]], bounds]:
                if isinstance(value := self._value(dict(fields)["var"], scope), Traced):
                    check = constraints.CHECKS[tagged(dict(fields)["trans"])[0]]
                    check(value, *self._values(bounds, scope))
            case "NRFunApp", [[_, name, *_], _]:
                if name not in _PASSED_OVER:
                    raise Unsupported(name)
            case "Skip", _:
                pass
            case _:
                raise Unsupported(statement.kind)
        return None

    def _add(self, terms: Any) -> None:
        self.terms.append(moved(np.copy, total(terms)))

    def _loop(self, statement: Node, scope: Scope) -> Node | None:
        if statement.kind == "For":
            name, first, last, body = (field[1] for field in statement.parts)
            scope[name] = self._value(first, scope)
        else:
            name, (test, body) = None, statement.parts
        # Stan finds a loop's upper bound anew each time.
        while scope[name] <= self._value(last, scope) if name else self._value(test, scope):
            poll()
            if (ending := self._run(body, scope)) and ending.kind != "Continue":
                return ending if ending.kind == "Return" else None
            if name:
                scope[name] = scope[name] + 1
        return None

    def _shape(self, sized: Any, scope: Scope) -> tuple[int, ...]:
        match tagged(sized):
            case ["SInt" | "SReal"]:
                return ()
            case ["SVector" | "SRowVector" | "SMatrix", _, *sizes]:
                return tuple(map(int, self._values(sizes, scope)))
            case ["SArray", element, size]:
                return int(self._value(size, scope)), *self._shape(element, scope)
        raise Unsupported("a tuple or a complex number")

    def _declare(self, fields: dict[str, Any], scope: Scope) -> None:
        name, (kind, sized) = fields["decl_id"], fields["decl_type"]
        if kind == "Unsized":
            return
        shape, is_whole = self._shape(sized, scope), _innermost(sized) == "SInt"
        if scope is self.globals and name in self._data:
            scope[name] = np.array(self._data[name], int if is_whole else float).reshape(shape)
        elif scope is self.globals and name in self.parameters:
            scope[name] = self._parameter(self.parameters[name], scope)
        else:
            scope[name] = np.full(shape, -(2**31) if is_whole else np.nan)

    def _parameter(self, fields: dict[str, Any], scope: Scope) -> Any:
        sized, (kind, *bounds) = fields["out_unconstrained_st"], tagged(fields["out_trans"])
        shape = self._shape(sized, scope)
        z, self._unread = self._unread[: math.prod(shape)], self._unread[math.prod(shape) :]
        if _innermost(sized) == "SMatrix":  # By column.
            z = moved(lambda a: a.reshape(*shape[:-2], *shape[:-3:-1]).swapaxes(-1, -2), z)
        if kind in constraints.ELEMENTWISE:
            z = moved(lambda a: a.reshape(shape), z)
            results = [constraints.ELEMENTWISE[kind](z, *self._values(bounds, scope))]
        else:
            checks.require(_innermost(sized) == "SVector")
            rows = moved(lambda a: a.reshape(-1, shape[-1]), z)
            results = [constraints.OF_A_VECTOR[kind](rows[n]) for n in range(rows.shape[0])]
        for _, log_jacobian in results:
            self._add(log_jacobian)
        shape = self._shape(fields["out_constrained_st"], scope)
        return moved(lambda a: a.reshape(shape), stack(*(value for value, _ in results)))

    def _places(self, indices: list[Any], shape: tuple[int, ...], scope: Scope) -> tuple[Any, ...]:
        """For NumPy. Stan takes every combination of the indices."""
        places = []
        for (kind, *parts), length in zip(map(tagged, indices), shape, strict=False):
            ends = [np.asarray(each) for each in self._values(parts, scope)]
            if kind not in ("Single", "MultiIndex"):
                first, last, *_ = (*map(int, ends), length) if ends else (1, length)
                ends = [np.arange(first, last + 1)]
            checks.require((ends[0] >= 1) & (ends[0] <= length))
            places.append(ends[0] - 1)
        crossed = iter(np.ix_(*(place for place in places if place.shape)))
        return tuple(next(crossed) if place.shape else place for place in places)

    def _assign(self, name: str, indices: list[Any], value: Any, scope: Scope) -> None:
        if not indices:
            scope[name] = moved(np.array, value)
            return
        places = self._places(indices, scope[name].shape, scope)

        def put(array: Any, values: Any) -> Any:
            array[places] = values
            return array

        scope[name] = moved(put, scope[name], moved(np.array, value))

    def _values(self, expressions: list[Node], scope: Scope) -> list[Any]:
        return [self._value(expression, scope) for expression in expressions]

    def _value(self, expression: Node, scope: Scope) -> Any:
        self._expressions += 1
        if self._expressions > _MOST_EXPRESSIONS:
            raise Unsupported("so long a loop")
        match expression.kind, expression.parts:
            case "Var", [name]:
                return scope[name]
            case "Lit", ["Int" | "Real" as kind, digits]:
                value: Any = int(digits) if kind == "Int" else float(digits)
            case "Promotion", [inner, *_]:
                value = self._value(inner, scope)
            case "Indexed", [inner, indices]:
                value = self._value(inner, scope)
                return value[self._places(indices, value.shape, scope)]
            case "FunApp", [["UserDefined", name, _], arguments]:
                value = self._call_own(name, arguments, scope)
            case "FunApp", [[_, str(name), *_], arguments]:
                value = _call(name, arguments, self._values(arguments, scope), expression.type)
            case "TernaryIf", [test, *options]:
                if isinstance(condition := self._value(test, scope), Traced):
                    value = where(condition, *self._without_effects(options, scope))
                else:
                    value = self._value(options[not condition], scope)
            case "EAnd" | "EOr", [first, second]:
                value, settles = self._value(first, scope) != 0, expression.kind == "EOr"
                if isinstance(value, Traced):
                    other = self._without_effects([second], scope)[0] != 0
                    value = (np.maximum if settles else np.minimum)(value, other)
                elif value != settles:
                    value = self._value(second, scope) != 0
            case _:
                raise Unsupported(expression.kind)
        return _of_type(value, expression.type)

    def _without_effects(self, expressions: list[Node], scope: Scope) -> list[Any]:
        """Values that Stan finds only at some points."""
        count, values = len(self.terms), self._values(expressions, scope)
        checks.require(len(self.terms) == count and len({each.shape for each in values}) == 1)
        return values

    def _call_own(self, name: str, arguments: list[Node], scope: Scope) -> Any:
        (function,) = (
            each
            for each in self._functions
            if each["fdname"] == name
            and each["fdbody"]
            and [kind for *_, kind in each["fdargs"]] == [node.type for node in arguments]
        )
        names = [name for _, name, _ in function["fdargs"]]
        own = dict(zip(names, self._values(arguments, scope), strict=True))
        ending = self.run_all(function["fdbody"], own)
        return self._value(ending.parts[0][0], own) if ending and ending.parts[0] else None


def _innermost(sized: Any) -> str:
    kind, *parts = tagged(sized)
    return _innermost(parts[0]) if kind == "SArray" else str(kind)


def _of_type(value: Any, kind: Any) -> Any:
    """Never rounded, for stanc calls the reals of a truncation's terms integers."""
    if (element := element_type(kind)).startswith(("UComplex", "[")):
        raise Unsupported("a tuple or a complex number")
    if isinstance(value, Traced):
        return value
    is_whole = element == "UInt" and np.asarray(value).dtype.kind != "f"
    return np.asarray(value, np.int64 if is_whole else np.float64)


def _rules_out(statement: Node) -> bool:
    """Whether all that it does is to reject the point."""
    match statement.kind, statement.parts:
        case "Block" | "SList", [[only]]:
            return _rules_out(only)
        case "NRFunApp", [[_, "FnReject" | "FnFatalError"], _]:
            return True
        case "TargetPE", [Node("FunApp", [[_, "FnNegInf" | "negative_infinity", *_], _])]:
            return True
    return False


def _call(name: str, arguments: list[Node], values: list[Any], result: Any) -> Any:
    """A function of Stan's library."""
    kinds = [str(argument.type) for argument in arguments]
    if name == "Divide__":
        checks.require(not values[1].shape)
        name = "IntDivide__" if result == "UInt" else "EltDivide__"
    elif name == "size":
        return values[0].shape[0] if "UArray" in kinds[0] else math.prod(values[0].shape)
    if name in MATRIX_FUNCTIONS:
        lifted = [each[_TO_MATRIX.get(kind, ...)] for each, kind in zip(values, kinds, strict=True)]
        value = MATRIX_FUNCTIONS[name](*lifted)
        if result == "UReal":
            return moved(lambda array: array.reshape(()), value)
        return value[_FROM_MATRIX[result]] if result in _FROM_MATRIX else value
    if name not in _FUNCTIONS:
        raise Unsupported(name)
    return _FUNCTIONS[name](*values)
