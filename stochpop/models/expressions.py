"""Arithmetic written as text. It is parsed and checked against a list, and never run as code."""

import ast
import functools
import keyword
import math
import operator
import re
from collections.abc import Callable, Iterator, Mapping
from types import ModuleType
from typing import NamedTuple, NoReturn, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from stochpop.core.errors import InputError, suggest

# Several times what the longest published rates need, and well within Python's recursion limit.
LONGEST, DEEPEST = 2000, 100
_LARGEST_EXACT_POWER = 64  # whole powers up to it are products, which a negative base may have

Operand: TypeAlias = Array | float


class _Function(NamedTuple):
    apply: Callable[..., Operand]  # to NumPy or jax.numpy, and the arguments
    arguments: int | None = 1  # None for two or more
    is_singular: bool = False  # whether its slope can fail to be finite at ordinary values


def _square_root(arrays: ModuleType, value: Operand) -> Operand:
    """With a slope of 0 at 0, so that sqrt(max(x, 0)) has one everywhere."""
    return arrays.where(value == 0, 0.0, arrays.sqrt(arrays.where(value == 0, 1.0, value)))


def _extreme(beats: Callable[[Operand, Operand], object]) -> _Function:
    """With `where`, since XLA's rounding can lose the slope of `minimum`. NaN is passed on."""

    def choose(arrays: ModuleType, best: Operand, *others: Operand) -> Operand:
        for other in others:
            best = arrays.where(beats(other, best) | arrays.isnan(other), other, best)
        return best

    return _Function(choose, None)


def _named(name: str, arguments: int = 1, is_singular: bool = False) -> _Function:
    return _Function(lambda arrays, *given: getattr(arrays, name)(*given), arguments, is_singular)


FUNCTIONS = {
    **{name: _named(name) for name in ("exp", "sin", "cos", "tanh", "abs", "floor")},
    "log": _named("log", is_singular=True),
    "sqrt": _Function(_square_root, is_singular=True),
    "logistic": _Function(lambda it, x: 1 / (1 + np.exp(-x)) if it is np else jax.nn.sigmoid(x)),
    "min": _extreme(operator.lt),
    "max": _extreme(operator.gt),
    "mod": _named("mod", 2),
    "where": _named("where", 3),
}
CONSTANTS = {"pi": math.pi}
_OPERATORS: dict[type[ast.AST], _Function] = {
    ast.Add: _named("add", 2),
    ast.Sub: _named("subtract", 2),
    ast.Mult: _named("multiply", 2),
    ast.Div: _named("divide", 2, is_singular=True),
    ast.Pow: _named("power", 2, is_singular=True),
    ast.Mod: FUNCTIONS["mod"],
    ast.USub: _named("negative"),
    ast.UAdd: _named("positive"),
}
_TESTS: dict[type[ast.AST], _Function] = {
    ast.Lt: _named("less", 2),
    ast.LtE: _named("less_equal", 2),
    ast.Gt: _named("greater", 2),
    ast.GtE: _named("greater_equal", 2),
    ast.And: _named("logical_and", 2),
    ast.Or: _named("logical_or", 2),
    ast.Not: _named("logical_not"),
}
_EQUALITY = "rounding makes equality unreliable, so compare with <, <=, > or >="
_REMEDIES: dict[type[ast.AST], str] = {
    ast.BitXor: "write a power with **",
    ast.BitAnd: "write `and`",
    ast.BitOr: "write `or`",
    ast.FloorDiv: "write floor(a / b)",
    ast.Eq: _EQUALITY,
    ast.NotEq: _EQUALITY,
    ast.IfExp: "write where(condition, value, otherwise)",
    ast.Attribute: "write a name by itself, as in adults or exp",
    ast.Tuple: "write decimals with a point, and commas only between a function's arguments",
}
_GENERAL_REMEDY = "use numbers, names, + - * / ** %, comparisons, and, or, not, and functions"


@functools.lru_cache(4096)
def parse(text: str) -> ast.expr:
    """The checked tree of a formula, which the caller must not change."""
    if len(text) > LONGEST:
        raise InputError(f"the formula has {len(text):,} characters; give {LONGEST:,} at most.")
    text = " ".join(text.split())
    if stray := re.search(r"[#\\'\"\0]", text):
        _refuse(text, f"has the character {stray[0]!r}", "remove it")
    for word in re.findall(r"\w+", text):
        if keyword.iskeyword(word) and word not in ("and", "or", "not"):
            remedy = _REMEDIES[ast.IfExp] if word in ("if", "else") else "use another name"
            _refuse(text, f"has the reserved word {word!r}", remedy)
    try:
        tree = ast.parse(text, mode="eval").body
    except (RecursionError, MemoryError):
        _refuse_depth(text)
    except (SyntaxError, ValueError) as error:
        if "too many nested" in str(error):
            _refuse_depth(text)
        at = getattr(error, "offset", 0)
        where = f"from {_short(text[at - 1 :])}" if at and at <= len(text) else "at its end"
        _refuse(text, f"cannot be read {where}", "close every bracket, and write * for a product")
    _check(tree, text, 1)
    return tree


def names_in(tree: ast.AST) -> list[str]:
    """The names that stand for values, each once."""
    found = (node.id for node in _nodes(tree) if isinstance(node, ast.Name))
    return [name for name in dict.fromkeys(found) if name not in CONSTANTS]


def compared_with(name: str, tree: ast.AST) -> set[str]:
    """The names that are in a comparison which has this one."""
    groups = [names_in(node) for node in _nodes(tree) if isinstance(node, ast.Compare)]
    return {each for group in groups if name in group for each in group}


def substituted(text: str, formulas: Mapping[str, str]) -> str:
    """With these names written out as the formulas that they stand for."""
    places = [it for it in _nodes(parse(text)) if isinstance(it, ast.Name) and it.id in formulas]
    encoded = " ".join(text.split()).encode()  # the parser counts bytes
    for node in sorted(places, key=lambda node: -node.col_offset):
        inner = f"({formulas[node.id]})".encode()
        encoded = encoded[: node.col_offset] + inner + encoded[node.end_col_offset :]
    if len(result := encoded.decode()) > LONGEST:
        problem = f"has {len(result):,} characters with the formulas that it names written out"
        _refuse(text, problem, f"keep that to {LONGEST:,}")
    return result


def evaluate(tree: ast.expr, values: Mapping[str, Operand]) -> Operand:
    """A test gives 1 or 0."""
    return _evaluate(tree, {**CONSTANTS, **values}, ())


class _Branch(NamedTuple):
    """The side of a `where` that is being computed."""

    is_taken: Operand
    follows_age: bool


def _evaluate(
    node: ast.expr, values: Mapping[str, Operand], branches: tuple[_Branch, ...]
) -> Operand:
    if isinstance(node, ast.Constant):
        return float(node.value)  # type: ignore[arg-type]
    if isinstance(node, ast.Name):
        return values[node.id]
    if _is_test(node):
        return _apply(_named("where", 3), _test(node, values), 1.0, 0.0)
    if isinstance(node, ast.Call) and _callee(node) == "where":
        test, by_age = _test(node.args[0], values), "age" in names_in(node.args[0])
        sides = zip(node.args[1:], (test, _apply(_TESTS[ast.Not], test)), strict=True)
        both = [_evaluate(it, values, (*branches, _Branch(taken, by_age))) for it, taken in sides]
        return _apply(FUNCTIONS["where"], test, *both)
    function = (
        FUNCTIONS[_callee(node)] if isinstance(node, ast.Call) else _OPERATORS[_kinds(node)[0]]
    )
    operands = [_evaluate(each, values, branches) for each in _operands(node)]
    if function is _OPERATORS[ast.Pow] and _is_small_whole(operands[1]):
        operands[1] = int(operands[1])
    for branch in branches if function.is_singular else ():
        # What does not follow age is kept so, since the solver is much faster for it.
        if not branch.follows_age or "age" in names_in(node):
            operands = [_with_slope_where(branch.is_taken, each) for each in operands]
    return _apply(function, *operands)


def _test(node: ast.expr, values: Mapping[str, Operand]) -> Operand:
    if not _is_test(node):
        return _apply(_named("not_equal", 2), _evaluate(node, values, ()), 0.0)
    tests = [_TESTS[kind] for kind in _kinds(node)]
    if isinstance(node, ast.Compare):
        sides = [_evaluate(each, values, ()) for each in _operands(node)]
        found = [_apply(test, *sides[at : at + 2]) for at, test in enumerate(tests)]
        return functools.reduce(functools.partial(_apply, _TESTS[ast.And]), found)
    found = [_test(each, values) for each in _operands(node)]
    join = functools.partial(_apply, tests[0])
    return join(*found) if len(found) == 1 else functools.reduce(join, found)


def _apply(function: _Function, *operands: Operand) -> Operand:
    """Plain numbers stay plain, and so keep their digits and take the precision of the run."""
    if not all(isinstance(each, (int, float)) for each in operands):
        return function.apply(jnp, *operands)
    with np.errstate(all="ignore"):
        return np.asarray(function.apply(np, *operands)).item()


def _with_slope_where(is_taken: Operand, value: Operand) -> Operand:
    """Or where(x > 0, log(x), 0) would have a gradient of NaN at 0."""
    if isinstance(value, (int, float)):
        return value
    return jnp.where(is_taken, value, jax.lax.stop_gradient(value))


def _is_small_whole(value: Operand) -> bool:
    return isinstance(value, float) and value.is_integer() and abs(value) <= _LARGEST_EXACT_POWER


def _is_test(node: ast.AST) -> bool:
    return _kinds(node)[0] in _TESTS


def _callee(node: ast.Call) -> str:
    return node.func.id if isinstance(node.func, ast.Name) else ""


def _kinds(node: ast.AST) -> list[type[ast.AST]]:
    """Those of its operators, or else its own."""
    if isinstance(node, ast.Compare):
        return list(map(type, node.ops))
    return [type(node.op if isinstance(node, (ast.BinOp, ast.UnaryOp, ast.BoolOp)) else node)]


def _operands(node: ast.AST) -> list[ast.expr]:
    if isinstance(node, ast.Call):
        return node.args
    return [each for each in ast.iter_child_nodes(node) if isinstance(each, ast.expr)]


def _nodes(tree: ast.AST) -> Iterator[ast.AST]:
    yield tree
    for each in _operands(tree):
        yield from _nodes(each)


def _check(node: ast.expr, text: str, depth: int) -> None:
    if depth > DEEPEST:
        _refuse_depth(text)
    written = text.encode()[node.col_offset : node.end_col_offset].decode()
    if isinstance(node, ast.Name):
        node.id = written  # Python would turn the µ of a keyboard into the Greek letter
        if written in FUNCTIONS:
            _refuse(text, f"has the function {written} alone", f"write {written}(...)")
    elif isinstance(node, ast.Constant):
        if not re.fullmatch(r"\.?\d[\d._]*([eE][-+]?\d+)?", written) or math.isinf(float(written)):
            _refuse(text, f"has {_short(written)}", "give a finite decimal number")
    elif isinstance(node, ast.Call):
        _check_call(node, text)
    else:
        for kind in _kinds(node):
            if kind not in _OPERATORS and kind not in _TESTS:
                problem = "is not valid" if written == text else f"has {_short(written)}"
                _refuse(text, problem, _REMEDIES.get(kind, _GENERAL_REMEDY))
    for each in _operands(node):
        _check(each, text, depth + 1)


def _check_call(node: ast.Call, text: str) -> None:
    if not (name := _callee(node)):
        remedy = _REMEDIES.get(type(node.func), "write * for a product")
        _refuse(text, "calls what is not a function", remedy)
    if name not in FUNCTIONS:
        remedy = "did you mean 'log'?" if name == "ln" else suggest(name, FUNCTIONS)
        raise InputError(
            f"the formula {_short(text)} calls {name}, which is not a function (a product needs "
            f"its *); {remedy}"
        )
    wanted, given = FUNCTIONS[name].arguments, len(node.args)
    if node.keywords or (given < 2 if wanted is None else given != wanted):
        count = f"{wanted or 'two or more'} argument{'s' * (wanted != 1)}"
        _refuse(text, f"calls {name} wrongly", f"give it {count}, without names")


def _refuse_depth(text: str) -> NoReturn:
    _refuse(text, f"nests or chains more than {DEEPEST} operations", "simplify it")


def _refuse(text: str, problem: str, remedy: str) -> NoReturn:
    raise InputError(f"the formula {_short(text)} {problem}; {remedy}.") from None


def _short(text: str) -> str:
    return repr(text if len(text) <= 60 else f"{text[:57]}...")
