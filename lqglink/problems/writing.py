"""Writing a problem as a commented TOML file."""

import json
from typing import Any

import numpy as np

# Each key's comment, and what to show, commented out, where the example does not use it.
_TEMPLATE = {
    "name": ("The title of summaries and reports. Default: the file's name.", None),
    "description": ("Free text, shown in reports.", None),
    "time": ('"discrete": x[t+1] = A x + B u + w. "continuous": dx/dt = A x + B u + w.', None),
    "dt": ("The sample time in seconds.", None),
    "A": ('The dynamics, row by row. A string such as "[0 1; -2 -3]" works too.', None),
    "B": ("One row for each state, one column for each input.", None),
    "W": (
        "The covariance of w, or its intensity in continuous time. For W, Q, R, X0 and V,\n"
        "# a number is a multiple of the identity and a flat list is a diagonal.",
        None,
    ),
    "Q": ("The cost of a sample is x'Qx + u'Ru.", None),
    "R": ("The weight on the inputs.", None),
    "N": ("Optional: a cross weight, shaped like B, which adds 2x'Nu to the cost.", 0.0),
    "G": ("Optional: the noise enters as G w.", 1.0),
    "E": ("Optional: an invertible matrix on the left, as in E dx/dt = A x + B u + w.", 1.0),
    "X0": ("Optional: the covariance of the first state.", 0.0),
    "C": ("Optional: the sensor sees y = Cx + v in place of the whole state.", 1.0),
    "V": ("The covariance or intensity of v. C takes effect when V is given.", 1e-4),
    "state_names": ("Optional: labels for plots, one for each state.", None),
    "input_names": ("Optional: labels for plots, one for each input.", None),
    "track": ("Optional: the states that --set-point commands, by name or number from 0.", [0]),
    "load": (
        "Optional: how fast an unknown load at the input changes, as a variance per sample, or\n"
        "# an intensity in continuous time. The loop then has no steady offset.",
        0.01,
    ),
    "input_min": ("Optional: the least input, which both ends then know of.", -1.0),
    "input_max": ("Optional: the greatest input.", 1.0),
}


def problem_text(fields: dict[str, Any], heading: str) -> str:
    fields, entries = {"time": "discrete"} | fields, [f"# {heading}"]
    for key, (comment, unused) in _TEMPLATE.items():
        if fields.get(key) is not None:
            entries.append(f"# {comment}\n{key} = {_toml(fields[key])}")
        elif unused is not None:
            entries.append(f"# {comment}\n# {key} = {_toml(unused)}")
    return "\n\n".join(entries) + "\n"


def _toml(value: Any) -> str:
    if isinstance(value, np.ndarray) and value.ndim == 2:
        return "[\n" + "".join(f"    {_toml(row)},\n" for row in value) + "]"
    # TOML has JSON's escapes, but no surrogate pairs, and wants DEL escaped too.
    text = json.dumps(value, ensure_ascii=False, default=np.ndarray.tolist)
    return text.replace("\x7f", "\\u007f")
