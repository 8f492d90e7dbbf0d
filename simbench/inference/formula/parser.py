"""From a formula's text to its terms, by the rules of Wilkinson and Rogers (1973) and lme4."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Annotated

from pydantic import AfterValidator, BeforeValidator

from simbench.errors import InputError
from simbench.inference.formula.expression import NAME, Variable

Term = tuple[Variable, ...]

MOST_TERMS = 200
_MOST_CHARACTERS = 5000
_TOKEN = re.compile(rf"\s*({NAME}|\d+(?:\.\d+)?|\*\*|\S)")


@dataclass(frozen=True)
class ParsedFormula:
    """Fixed terms in R's order (as written, interactions last), and random-intercept groupings."""

    intercept: bool
    terms: tuple[Term, ...]
    groupings: tuple[Term, ...]
    offsets: tuple[Variable, ...]


@lru_cache(maxsize=256)
def parse_formula(text: str) -> ParsedFormula:
    """Raises `ValueError`, with a sentence for the user."""
    if len(text) > _MOST_CHARACTERS:
        raise InputError(f"Shorten the formula to {_MOST_CHARACTERS} characters")
    parser = _Parser(text.strip().removeprefix("~"))
    try:
        terms = parser.sum(outermost=True)
    except RecursionError:
        raise InputError("Use fewer nested brackets") from None
    parser.expect("")
    offsets = [term for term in terms if any(part.function == "offset" for part in term)]
    if any(len(term) > 1 for term in offsets):
        raise InputError("An offset cannot be in an interaction. Add it by itself")
    fixed = sorted((term for term in terms if term not in offsets), key=len)
    if not (fixed or parser.intercept):
        raise InputError("Keep the intercept, or add a term")
    groupings = _distinct(parser.groupings)
    return ParsedFormula(
        parser.intercept, tuple(fixed), tuple(groupings), tuple(term[0] for term in offsets)
    )


def formula_columns(text: str) -> list[str]:
    """The columns that a formula reads."""
    formula = parse_formula(text)
    terms = (*formula.terms, *formula.groupings, formula.offsets)
    return list(dict.fromkeys(name for term in terms for part in term for name in part.columns))


def fixed_variables(text: str) -> list[Variable]:
    """Those of the fixed terms and the offsets."""
    formula = parse_formula(text)
    return list(dict.fromkeys(part for term in (*formula.terms, formula.offsets) for part in term))


def columns_by_option(formulas: Mapping[str, str]) -> dict[str, str]:
    """The columns that an estimator's formulas read, and the option that names each."""
    return {column: name for name, text in formulas.items() for column in formula_columns(text)}


def refuse_random_effects(formulas: Mapping[str, str]) -> None:
    """For the validator of an estimator that is set to maximum likelihood."""
    for name, text in formulas.items():
        if parse_formula(text).groupings:
            raise InputError(
                f'engine = "mle" cannot fit the random effects in {name}. Take them out, or '
                'use engine = "auto"'
            )


def _checked(text: str) -> str:
    parse_formula(text)
    return text


Formula = Annotated[
    str,
    BeforeValidator(lambda value: str(value) if type(value) is int else value),  # `--set f=1`
    AfterValidator(_checked),
]
"""The type of an option that holds a formula."""


def _distinct(terms: list[Term]) -> list[Term]:
    first: dict[frozenset[Variable], Term] = {}
    for term in terms:
        first.setdefault(frozenset(term), term)
    if len(first) > MOST_TERMS:
        raise InputError(f"This makes over {MOST_TERMS} terms. Use fewer interactions")
    return list(first.values())


def _interact(left: list[Term], right: list[Term]) -> list[Term]:
    return _distinct([tuple(dict.fromkeys(a + b)) for a in left for b in right])


class _Parser:
    """Recursive descent, from the loosest operator to the tightest: + -, * /, :, ^."""

    def __init__(self, text: str) -> None:
        self.text, self.position = text, 0
        self.intercept = True
        self.groupings: list[Term] = []

    def peek(self) -> str:
        match = _TOKEN.match(self.text, self.position)
        return match[1] if match else ""

    def take(self) -> str:
        token = self.peek()
        self.position = self.text.index(token, self.position) + len(token)
        return token

    def expect(self, token: str) -> None:
        if self.peek() != token:
            raise self.surprise(f'"{token}"' if token else "an operator, such as +,")
        self.take()

    def surprise(self, wanted: str) -> InputError:
        if self.peek() == "~":
            return InputError('Leave out the response: give only what follows "~"')
        if self.peek() == "|":
            return InputError(
                "Write a random effect as (1 | column); random slopes are not offered"
            )
        rest = self.text[self.position :].strip()
        return InputError(f"Put {wanted} " + (f'before "{rest}"' if rest else "at the end"))

    def sum(self, *, outermost: bool = False) -> list[Term]:
        terms: list[Term] = []
        sign = self.take() if self.peek() in ("+", "-") else "+"
        while True:
            opening = re.compile(r"\s*\(\s*1\s*\|").match(self.text, self.position)
            if outermost and self.peek() in ("0", "1"):
                self.intercept = (self.take() == "1") == (sign == "+")
            elif outermost and opening and sign == "+":
                self.position = opening.end()
                self.grouping()
            elif sign == "+":
                terms = _distinct(terms + self.product())
            else:
                dropped = [set(term) for term in self.product()]
                terms = [term for term in terms if set(term) not in dropped]
            if self.peek() not in ("+", "-"):
                return terms
            sign = self.take()

    def grouping(self) -> None:
        terms = self.product()
        self.expect(")")
        if any(part.function not in (None, "factor") for term in terms for part in term):
            raise InputError(
                "Group a random effect by columns, as in (1 | site) or (1 | reach/site)"
            )
        self.groupings += terms

    def product(self) -> list[Term]:
        terms = self.interaction()
        while self.peek() in ("*", "/"):
            crossed, right = self.take() == "*", self.interaction()
            if crossed:
                terms = _distinct(terms + right + _interact(terms, right))
            else:
                terms = _distinct(terms + _interact([sum(terms, ())], right))
        return terms

    def interaction(self) -> list[Term]:
        terms = self.power()
        while self.peek() == ":":
            self.take()
            terms = _interact(terms, self.power())
        return terms

    def power(self) -> list[Term]:
        terms = base = self.atom()
        if self.peek() in ("^", "**"):
            self.take()
            if len(base) < 2:
                raise InputError("Write a power of a column inside I(), as in I(x**2)")
            if not self.peek().isdecimal() or int(self.peek()) < 1:
                raise self.surprise("the highest order of interaction, such as 2,")
            for _ in range(min(int(self.take()), len(base)) - 1):
                terms = _distinct(terms + _interact(terms, base))
        return terms

    def atom(self) -> list[Term]:
        if self.peek() == "(":
            self.take()
            if re.compile(r"[^()]*\|").match(self.text, self.position):
                self.position = self.text.index("|", self.position)
                raise self.surprise("")
            terms = self.sum()
            self.expect(")")
            return terms
        if not re.fullmatch(NAME, self.peek()):
            raise self.surprise("a column's name")
        start = self.position
        self.take()
        depth = 0
        while depth or self.peek() == "(":
            if not self.peek():
                raise self.surprise('")"')
            depth += {"(": 1, ")": -1}.get(self.take(), 0)
        return [(Variable.parse(self.text[start : self.position].strip()),)]
