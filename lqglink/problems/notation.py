"""Tidying a matrix's text before it is parsed, and what in it could be read in two ways."""

import re

from lqglink_common.errors import InputError

WRAPPED_WIDTH = 55  # NumPy breaks a row only after a line at least this long.

# Where MATLAB's `...` continues a line, NumPy's stands before more numbers, or between rows.
_LEFT_OUT = re.compile(
    r"\.\.\.,?[ \t]*+[-+]?\.?\d[-+.,\de \t\]]{0,200}+$|\],?[ \t]*+\n[ \t]*+\.\.\.,?$", re.MULTILINE
)
_DECIMAL_COMMA = re.compile(
    r"\A[-+]?\d++,\d++([eE][-+]?\d++)?\Z|\d,\d++[ \t]++[-+]?\d|\d[ \t]++[-+]?\d++,\d"
)
_THOUSANDS = re.compile(
    r"(?<![\d.])(?<![eE][-+])\d{1,3}([ ,'’]0\d\d|[\u00a0\u2009\u202f]\d{3})(?!\d)"
)
_COMMON_FACTOR = re.compile(r"([\d.eE+-]++)[ \t]*+\*[ \t]*+\n([^\[\]]*+)")  # as MATLAB shows one


def is_numpy(text: str) -> bool:
    return bool(re.search(r"\b(np\.|numpy\.|array\()", text))


def may_be_thousands(text: object) -> bool:
    return isinstance(text, str) and bool(re.fullmatch(r"\s*\d{1,3}(\s\d{3})+(\.\d*)?\s*", text))


def may_be_wrapped(text: object) -> bool:
    """Whether rows of equal length may be one long list, which only the size wanted can settle."""
    return isinstance(text, str) and ";" not in text and text.strip().find("\n") >= WRAPPED_WIDTH


def tidied(key: str, text: str) -> str:
    """Without comments and continuations, and with whatever could be misread refused."""
    text = re.sub(r"[%#].*", "", text).replace("−", "-")
    text = re.sub(r"(?<![\w)\].])–", "-", text)
    if ";" not in text and _LEFT_OUT.search(text):
        raise InputError(f"{key} has `...` where NumPy left entries out; print it with .tolist()")
    text = re.sub(r"\.\.\..*+(\n|\Z)", " ", text).strip().removesuffix(";").strip()
    if _DECIMAL_COMMA.search(text):
        raise InputError(
            f"{key} is {text!r:.40}, where a comma may be a decimal mark; write decimals with a "
            "point, and a list as [1, 2]"
        )
    if ";" not in text and (found := _THOUSANDS.search(text)):
        raise InputError(
            f"{key} has {found[0]!r}, which looks like one number with a mark between thousands; "
            "leave the mark out"
        )
    repeated = r"\]\s*+[*+]|[*+]\s*+\[" if is_numpy(text) else r"\[[^\s,;\[\]]++\]\s*+\*\s*+\d"
    if re.search(repeated, text):
        raise InputError(f"{key} may repeat or join lists as Python does; write the entries out")
    found = _COMMON_FACTOR.fullmatch(text)
    return f"{found[1]} * [{found[2]}]" if found else text
