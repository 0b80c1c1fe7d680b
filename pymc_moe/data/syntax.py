"""Read an expression, such as ``I(t^2)`` or ``age >= 18 & sex %in% c(1, 2)``. Nothing is run.

Operators bind as in R, and Python's spellings of them are synonyms. The result is a Python syntax
tree, so that what only Python can write, such as a ``lambda``, is left to Python's own parser.
"""

import ast
import copy
import re
from typing import NamedTuple

QUOTED = re.compile(r"""`([^`]*)`|"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'""")
_TOKEN = re.compile(
    rf"(?P<quoted>{QUOTED.pattern})"
    r"|(?P<number>(?:\d[\d_]*\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)L?"
    r"|(?P<sign>%(?:in|/)?%|\*\*|//|&&|\|\||[<>=!~]=|(?:not\s+in|not|and|or|in)\b(?!\.\w))"
    r"|(?P<name>[^\W\d][\w.]*)"
    r"|(?P<other>\S)"
)

# How tightly each kind of operator binds, as in R's help page "Syntax".
_OR, _AND, _NOT, _COMPARISON, _SUM, _PRODUCT, _SPECIAL, _RANGE, _SIGN, _POWER = range(1, 11)
_INFIX: dict[str, tuple[int, type]] = {
    "|": (_OR, ast.Or),
    "||": (_OR, ast.Or),
    "or": (_OR, ast.Or),
    "&": (_AND, ast.And),
    "&&": (_AND, ast.And),
    "and": (_AND, ast.And),
    "==": (_COMPARISON, ast.Eq),
    "!=": (_COMPARISON, ast.NotEq),
    "~=": (_COMPARISON, ast.NotEq),
    "<": (_COMPARISON, ast.Lt),
    "<=": (_COMPARISON, ast.LtE),
    ">": (_COMPARISON, ast.Gt),
    ">=": (_COMPARISON, ast.GtE),
    "in": (_COMPARISON, ast.In),
    "not in": (_COMPARISON, ast.NotIn),
    "+": (_SUM, ast.Add),
    "-": (_SUM, ast.Sub),
    "*": (_PRODUCT, ast.Mult),
    "/": (_PRODUCT, ast.Div),
    "@": (_PRODUCT, ast.MatMult),
    "%": (_PRODUCT, ast.Mod),
    "//": (_PRODUCT, ast.FloorDiv),
    "%%": (_SPECIAL, ast.Mod),
    "%/%": (_SPECIAL, ast.FloorDiv),
    "%in%": (_SPECIAL, ast.In),
    ":": (_RANGE, ast.Slice),
    "^": (_POWER, ast.Pow),
    "**": (_POWER, ast.Pow),
}
_PREFIX: dict[str, tuple[int, type]] = {
    "!": (_NOT, ast.Not),
    "not": (_NOT, ast.Not),
    "~": (_SIGN, ast.Invert),
    "-": (_SIGN, ast.USub),
    "+": (_SIGN, ast.UAdd),
}
_CONSTANTS = {"TRUE": True, "True": True, "FALSE": False, "False": False, "None": None}
# R's columns often have dots in their names, so a dot is usually part of a name. With these
# beginnings and endings it leads to an attribute, as in Python.
_MODULES = ("np", "contr")
_PANDAS_ENDINGS = (".values", ".array", ".cat.codes")
# R's functions whose names Python would read as an attribute, or as a syntax error.
_DOTTED_FUNCTIONS = {
    "is.na": "missing",
    "complete.cases": "complete_cases",
    "as.factor": "factor",
    "as.numeric": "as_numeric",
    "as.integer": "as_integer",
}
CONTRAST_NAMES = ("Diff", "Helmert", "Poly", "Sum", "Treatment")


class Parsed(NamedTuple):
    """An expression's ``tree``, and the column that each identifier in it stands for."""

    tree: ast.expr
    columns: dict[str, str]


class _Token(NamedTuple):
    kind: str
    text: str


def dotted(node: ast.AST) -> str | None:
    """Return "log" or "np.log" for a node that is such a name."""
    match node:
        case ast.Name(id=name):
            return name
        case ast.Attribute(value=ast.Name(id=space), attr=name):
            return f"{space}.{name}"
    return None


def is_condition(node: ast.AST) -> bool:
    """Return whether a node is true or false by its form, whatever the columns hold."""
    match node:
        case ast.Compare() | ast.BoolOp() | ast.UnaryOp(op=ast.Not() | ast.Invert()):
            return True
        case ast.Call(func=ast.Name(id="I"), args=[inner]):
            return is_condition(inner)
        case ast.Call(func=ast.Name(id="xor" | "inrange" | "missing")):
            return True
    return False


def _name(identifier: str) -> ast.Name:
    return ast.Name(identifier, ast.Load())


class _StandIns(dict[str, str]):
    """By a made-up identifier, each column whose own name is no Python identifier."""

    def identifier_for(self, column: str) -> str:
        identifier = f"quoted{len(self)}_"
        self[identifier] = column
        return identifier


class _Parser:
    """Precedence climbing, by the tables above."""

    def __init__(self, code: str) -> None:
        self.stand_ins = _StandIns()
        tokens = [
            _Token(str(match.lastgroup), match[str(match.lastgroup)])
            for match in _TOKEN.finditer(code)
        ]
        # The tokens are kept in reverse, so that the next one is popped from the end.
        self._tokens = [_Token("end", ""), *reversed(tokens)]

    def _next(self) -> str:
        """Return the next token's text without taking it; "" at the end."""
        token = self._tokens[-1]
        return " ".join(token.text.split()) if token.kind == "sign" else token.text

    def _take(self, text: str) -> bool:
        """Take the next token if it is this one, and return whether it was."""
        if self._next() != text:
            return False
        self._tokens.pop()
        return True

    def _expect(self, text: str) -> None:
        if not self._take(text):
            raise self._unexpected()

    def _unexpected(self) -> SyntaxError:
        if self._next() == "=":
            return SyntaxError("it cannot have '=' there. To compare, write ==.")
        if self._next():
            return SyntaxError(f"it cannot have {self._next()!r} there.")
        return SyntaxError("it ends too soon.")

    def whole(self) -> ast.expr:
        """Return the tree of all the text."""
        tree = self._expression(0)
        self._expect("")
        return tree

    def _expression(self, looser: int) -> ast.expr:
        """Read on while the operators bind more tightly than the level ``looser``."""
        left = self._operand()
        # The comparison just read, which a further one extends, as in 25 <= age <= 54.
        chain: ast.Compare | None = None
        while self._next() in _INFIX and _INFIX[self._next()][0] > looser:
            sign = self._next()
            self._tokens.pop()
            level, kind = _INFIX[sign]
            if level == _COMPARISON and self._take("."):
                left = _compared_with_a_gap(left, kind)
                chain = None
                continue
            # Only powers group from the right.
            right = self._expression(level - 1 if level == _POWER else level)
            if level != _COMPARISON:
                left = _joined(left, sign, right)
                chain = None
            elif chain is None:
                left = chain = ast.Compare(left, [kind()], [right])
            else:
                chain.ops.append(kind())
                chain.comparators.append(right)
        return left

    def _operand(self) -> ast.expr:
        if self._next() in _PREFIX:
            level, kind = _PREFIX[self._tokens.pop().text]
            return ast.UnaryOp(kind(), self._expression(level))
        node = self._atom()
        while True:
            if self._take("("):
                node = self._call(node)
            elif self._next() == "." and self._tokens[-2].kind == "name":
                self._tokens.pop()
                node = _attributes(node, self._tokens.pop().text)
            else:
                return node

    def _atom(self) -> ast.expr:
        if self._take("("):
            if self._take(")"):
                return ast.Tuple([], ast.Load())
            first = self._expression(0)
            if self._take(")"):
                return first
            self._expect(",")
            return ast.Tuple([first, *self._elements(")")], ast.Load())
        if self._take("["):
            return ast.List(self._elements("]"), ast.Load())
        kind, text = self._tokens[-1]
        if kind not in ("name", "number", "quoted"):
            raise self._unexpected()
        self._tokens.pop()
        if kind == "name":
            return self._named(text)
        if text.startswith("`"):
            return _name(self.stand_ins.identifier_for(text[1:-1]))
        # R and Stata allow leading zeros.
        return ast.Constant(int(text) if text.isdecimal() else ast.literal_eval(text))

    def _named(self, text: str) -> ast.expr:
        """Return the node of a name: a constant, a function, an attribute or a column."""
        if text in _CONSTANTS:
            return ast.Constant(_CONSTANTS[text])
        first, dot, rest = text.partition(".")
        is_called = self._next() == "("
        if not dot:
            return _name(text)
        if is_called and text in _DOTTED_FUNCTIONS:
            return _name(_DOTTED_FUNCTIONS[text])
        if is_called or first in _MODULES or dot + rest in _PANDAS_ENDINGS:
            return _attributes(_name(first), rest)
        return _name(self.stand_ins.identifier_for(text))

    def _elements(self, closing: str) -> list[ast.expr]:
        elements = []
        while not self._take(closing):
            elements.append(self._expression(0))
            if self._next() != closing:
                self._expect(",")
        return elements

    def _call(self, function: ast.expr) -> ast.Call:
        call = ast.Call(function, [], [])
        while not self._take(")"):
            if self._tokens[-1].kind == "name" and self._tokens[-2].text == "=":
                keyword = self._tokens.pop().text.replace(".", "_")
                self._tokens.pop()
                value = self._expression(0)
                # As a keyword's value, T and F are R's TRUE and FALSE. Elsewhere they may be
                # columns.
                if dotted(value) in ("T", "F"):
                    value = ast.Constant(dotted(value) == "T")
                call.keywords.append(ast.keyword(keyword, value))
            else:
                call.args.append(self._expression(0))
            if self._next() != ")":
                self._expect(",")
        return call


def _attributes(node: ast.expr, path: str) -> ast.expr:
    for name in path.split("."):
        node = ast.Attribute(node, name, ast.Load())
    return node


def _is_missing(columns: list[ast.expr]) -> ast.Call:
    return ast.Call(_name("missing"), columns, [])


def _compared_with_a_gap(column: ast.expr, comparison: type) -> ast.expr:
    """Return a comparison with Stata's ``.``, which stands for a gap and is above every number."""
    if comparison in (ast.Eq, ast.GtE):
        return _is_missing([column])
    if comparison in (ast.NotEq, ast.Lt):
        return ast.UnaryOp(ast.Not(), _is_missing([column]))
    raise SyntaxError("it cannot have '.' there. To test for a gap, write missing(x).")


def _joined(left: ast.expr, sign: str, right: ast.expr) -> ast.expr:
    """Return the node of an operator between two operands."""
    level, kind = _INFIX[sign]
    if level in (_OR, _AND):
        # Flat, so that a thousand alternatives make no deep tree.
        if isinstance(left, ast.BoolOp) and isinstance(left.op, kind):
            left.values.append(right)
            return left
        return ast.BoolOp(kind(), [left, right])
    if sign == "%in%":
        return ast.Compare(left, [ast.In()], [right])
    if sign == ":":
        return ast.Call(_name("seq"), [left, right], [])
    if sign == "^" and is_condition(right):
        # It is refused only once it is computed, since a stored subset is parsed as it loads.
        return ast.Call(_name("power_or_xor"), [left, right], [])
    return ast.BinOp(left, kind(), right)


class _Synonyms(ast.NodeTransformer):
    """Write each thing that has several names under one of them."""

    def visit_Call(self, node: ast.Call) -> ast.AST:
        self.generic_visit(node)
        match dotted(node.func), node.args:
            case "inlist", [column, *values]:
                return ast.Compare(column, [ast.In()], [ast.List(values, ast.Load())])
            case "mi", [_, *_]:
                return _is_missing(node.args)
            case "complete_cases", [_, *_]:
                return ast.UnaryOp(ast.Not(), _is_missing(node.args))
            case "between", [column, low, high]:
                return ast.Compare(low, [ast.LtE(), ast.LtE()], [column, high])
            case "factor", [column, *levels] if len(levels) <= 1:
                keywords = [*(ast.keyword("levels", value) for value in levels), *node.keywords]
                if any(keyword.arg != "levels" for keyword in keywords):
                    raise SyntaxError("factor() takes a column and its levels, and no more.")
                return ast.Call(_name("C"), [column], keywords)
        return node


def _with_columns(tree: ast.expr, stand_ins: _StandIns) -> Parsed:
    """Find which of a tree's names are columns. ``Q("net pay")`` is one too."""

    class Unquote(ast.NodeTransformer):
        def visit_Call(self, node: ast.Call) -> ast.AST:
            match node:
                case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=column)]):
                    return _name(stand_ins.identifier_for(str(column)))
            return self.generic_visit(node)

    tree = Unquote().visit(tree)
    nodes = list(ast.walk(tree))
    not_columns: set[ast.AST] = set()
    for node in nodes:
        if isinstance(node, ast.Attribute) and dotted(node.value) in _MODULES:
            not_columns.add(node.value)
        elif isinstance(node, ast.Call):
            not_columns.add(node.func)
            if dotted(node.func) == "C":
                options = [*node.args[1:], *(keyword.value for keyword in node.keywords)]
                not_columns.update(option for option in options if dotted(option) in CONTRAST_NAMES)
    names = [node.id for node in nodes if isinstance(node, ast.Name) and node not in not_columns]
    return Parsed(tree, {name: stand_ins.get(name, name) for name in names})


def parse_python(code: str) -> Parsed:
    """Read an expression by Python's grammar, with names between backticks."""
    stand_ins = _StandIns()

    def unquoted(match: re.Match[str]) -> str:
        return f" {stand_ins.identifier_for(match[1])} " if match[1] else match[0]

    tree = ast.parse(QUOTED.sub(unquoted, code).strip(), mode="eval").body
    return _with_columns(tree, stand_ins)


def parse_code(code: str) -> Parsed:
    """Read an expression by R's grammar, or by Python's if only that allows it.

    >>> ast.unparse(parse_code("-t^2 > 1 & !x %in% 1:2").tree)
    '-t ** 2 > 1 and (not x in seq(1, 2))'
    >>> list(parse_code("log(Sepal.Length) - x.mean()").columns.values())
    ['Sepal.Length', 'x']
    """
    parser = _Parser(code)
    try:
        tree = parser.whole()
    except SyntaxError as error:
        try:
            parsed = parse_python(code)
        except SyntaxError:
            raise error from None
        if any(isinstance(node, ast.BitXor) for node in ast.walk(parsed.tree)):
            raise SyntaxError("'^' is no power in Python's code. Write **.") from None
        return parsed
    return _with_columns(_Synonyms().visit(tree), parser.stand_ins)


def meaning(parsed: Parsed) -> str:
    """Return a key that is equal for expressions that differ only in spelling, as t^2 and t**2."""
    tree = copy.deepcopy(parsed.tree)
    for node in ast.walk(tree):
        if isinstance(node, ast.Name):
            node.id = parsed.columns.get(node.id, node.id)
    return ast.dump(tree)
