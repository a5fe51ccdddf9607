"""Modes that do not decay: those that a model can leave out, and the words for one at fault.

A mode that nothing weighs, measures or tracks is unobservable, and has no bearing on the cost.
The model without it is the observable part of a Kalman decomposition.
"""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from lqglink.synthesis import linear
from lqglink_common.arrays import Floats, covariance_root
from lqglink_common.design import Model
from lqglink_common.reference_tracking import tracked_rows

# Round-off moves a repeated marginal mode by the square root of itself.
CLEARLY_GROWING = 1 + 1e-6

_UNSEEN = 2 * linear.STABILITY_MARGIN  # what a mode of unit size may show, in balanced units
_CANCELLED = 1e-10  # of the terms of a sum
_FAINT = 1e-5  # of its spread: what a state may be moved in a sample by one that is left out
_SAME_MODE = 1e-5
_LEAST_PART = 0.1  # of the greatest participation factor
_MOST_NAMED = 6


class Reduction(NamedTuple):
    model: Model
    notice: str


def reductions(model: Model) -> Iterator[Reduction]:
    """Smaller models: first one that is exact, and then one that ignores faint couplings."""
    if exact := _without_unobservable_modes(model):
        yield exact
    if faint := _without_faint_integrators(model):
        rest = _without_unobservable_modes(faint.model)
        yield Reduction(rest.model, f"{faint.notice} {rest.notice}") if rest else faint


def _used_rows(model: Model) -> Floats:
    return np.vstack([model.Q, tracked_rows(model), *([] if model.C is None else [model.C])])


def _without_faint_integrators(model: Model) -> Reduction | None:
    """In a numerical linearisation, an aircraft's longitude has a trace of an effect on the rest.

    One that no input moves stays: it is a bias, and its spread says nothing of its size.
    """
    A = model.A / max(1.0, linear.spectral_radius(model.A))
    is_moved = linear.gramian_diagonal(A, model.B @ model.B.T) > 0
    goes = is_moved & ~_used_rows(model).any(axis=0) & (abs(np.diag(model.A) - 1) < _SAME_MODE)
    spread = np.sqrt(linear.reach_and_weight(model, model.A, model.Q)[0])
    acts_on = abs(model.A) * spread > _FAINT * spread[:, None]
    while (matters := goes & acts_on[~goes].any(axis=0)).any():
        goes &= ~matters
    if goes.all() or not model.A[np.ix_(~goes, goes)].any():
        return None
    modes = np.linalg.eigvals(model.A[np.ix_(goes, goes)])
    if abs(modes).min() < 1 - _SAME_MODE:  # One that decays is in nobody's way.
        return None
    kept = np.flatnonzero(~goes).tolist()
    smaller = _projected(model, kept, np.eye(model.states)[kept])
    notice = _notice(model, smaller, kept, list(map(complex, modes)))
    return Reduction(smaller, f"{notice} Its faint effect on the other states is ignored.")


def _without_unobservable_modes(model: Model) -> Reduction | None:
    rows = _used_rows(model)
    scale = _balanced_scale(model, rows)
    A = model.A * scale / scale[:, None]
    # The gain holds a growing mode that the sensor reads and an input moves, weighed or not.
    unheld = None if model.C is not None else linear.unreached_modes(A, model.B / scale[:, None])

    def can_go(z: complex) -> bool:
        if unheld is None or abs(z) < CLEARLY_GROWING:
            return True
        return any(abs(z - mode) < _SAME_MODE for mode in unheld)

    basis, modes = unobservable_modes(A, rows * scale, can_go)
    if basis.shape[1] in (0, model.states):
        return None
    kept, projection = _projection(basis, scale)
    smaller = _projected(model, kept, projection)
    return Reduction(smaller, _notice(model, smaller, kept, modes))


def _balanced_scale(model: Model, rows: Floats) -> Floats:
    """Units in which the tolerances here mean the same for every plant."""
    from scipy.linalg import matrix_balance

    scale = linear.state_scale(model, model.A, model.Q)
    rows = _unit_rows(rows * scale) / scale
    scale = linear.state_scale(model, model.A, rows.T @ rows)
    # That leaves a state which is neither moved nor seen in the user's units.
    with np.errstate(invalid="ignore"):
        balance = matrix_balance(model.A * scale / scale[:, None], permute=False, separate=True)
    return np.asarray(scale * balance[1][0])


def unobservable_modes(
    A: Floats, rows: Floats, is_wanted: Callable[[complex], bool]
) -> tuple[Floats, list[complex]]:
    """An orthonormal basis of the wanted modes that neither decay nor show in `rows`, and their z.

    Each pass takes out eigenvectors, which makes one of the next in each chain. The staircase form
    would miss them in a large plant, where its round-off grows with every step.
    """
    rest, rows, modes = np.eye(len(A)), _unit_rows(rows), list[complex]()
    found = [rest[:, :0]]
    while len(A) and (unseen := _unseen_eigenvectors(A, rows, is_wanted)):
        parts = np.hstack([part for _, vectors in unseen for part in (vectors.real, vectors.imag)])
        basis, sizes, _ = np.linalg.svd(parts)
        taken, others = np.hsplit(basis, [int(np.sum(sizes > _SAME_MODE))])
        found.append(rest @ taken)
        modes += [z for z, _ in unseen]
        A, rows, rest = others.T @ A @ others, rows @ others, rest @ others
    return np.hstack(found), modes


def _unseen_eigenvectors(
    A: Floats, rows: Floats, is_wanted: Callable[[complex], bool]
) -> list[tuple[complex, Any]]:
    # An integrator is known to be at 1, however far round-off has moved its eigenvalue.
    if (vectors := _null_vectors(A, rows, 1.0)).size:
        return [(1.0, vectors)]
    values, eigenvectors = np.linalg.eig(A)
    unseen, is_done = [], np.zeros(len(A), bool)
    for index in np.flatnonzero(values.imag >= 0):
        if is_done[index]:
            continue
        is_done |= (group := abs(values - values[index]) < _SAME_MODE)
        z = complex(values[group].mean())
        is_repeated = group.sum() > 1 and _lasts(z) and is_wanted(z)
        if is_repeated and (vectors := _null_vectors(A, rows, z)).size:
            unseen.append((z, vectors))
            continue
        for z, vector in zip(values[group], eigenvectors.T[group], strict=True):
            if _lasts(z) and np.linalg.norm(rows @ vector) < _UNSEEN and is_wanted(z):
                unseen.append((complex(z), vector[:, None]))
    return unseen


def _lasts(z: complex) -> bool:
    return abs(z) >= 1 - linear.STABILITY_MARGIN


def _null_vectors(A: Floats, rows: Floats, z: complex, at_least: int = 0) -> Any:
    """The Hautus test: columns v with Av = zv and rows·v = 0."""
    pencil = np.vstack([A - (z if z.imag else z.real) * np.eye(len(A)), rows])
    _, sizes, vectors = np.linalg.svd(pencil, full_matrices=False)
    return vectors[len(A) - max(at_least, int(np.sum(sizes < _UNSEEN))) :].conj().T


def _unit_rows(rows: Floats) -> Floats:
    rows = rows[rows.any(axis=1)]
    rows = rows / abs(rows).max(axis=1, keepdims=True)
    return np.asarray(rows / np.linalg.norm(rows, axis=1, keepdims=True))


def _projection(basis: Floats, scale: Floats) -> tuple[list[int], Floats]:
    """The states that stay, and P with P·basis = 0, which counts each from those that go."""
    from scipy.linalg import qr

    states, count = basis.shape
    # Of two that would do equally well, the later one goes, whatever the round-off.
    order = qr(basis.T * (1 + 1e-6 * np.arange(states)), mode="r", pivoting=True)[1]
    dropped, kept = order[:count], sorted(order[count:].tolist())
    shares = np.linalg.solve(basis[dropped].T, basis[kept].T).T
    shares[abs(shares) < 10 * _UNSEEN] = 0.0
    shares = shares * scale[kept, None] / scale[dropped]
    projection = np.eye(states)[kept]
    projection[:, dropped] -= [[float(f"{share:.12g}") for share in row] for row in shares]
    return kept, projection


def _projected(model: Model, kept: list[int], projection: Floats) -> Model:
    def moved(matrix: Floats) -> Floats:
        result = projection @ matrix
        return np.where(abs(result) > _CANCELLED * (abs(projection) @ abs(matrix)), result, 0.0)

    def covariance(matrix: Floats) -> Floats:
        result = moved(moved(matrix).T)
        return np.asarray((result + result.T) / 2, order="C")

    def columns(matrix: Floats | None) -> Floats | None:
        return None if matrix is None else matrix.take(kept, axis=1)

    place = [*kept, *range(model.states, model.states + len(model.output_matrix))].index
    reading = projection if model.projection is None else moved(model.projection)
    return replace(
        model,
        A=moved(model.A.take(kept, axis=1)),
        B=moved(model.B),
        W=covariance(model.W),
        X0=covariance(model.X0),
        Q=model.Q[np.ix_(kept, kept)],
        N=None if model.N is None else model.N[kept],
        C=columns(model.C),
        tracked_C=columns(model.tracked_C),
        track=model.track and tuple(map(place, model.track)),
        state_names=tuple(
            _combination_name(model.state_names, state, row)
            for state, row in zip(kept, projection, strict=True)
        ),
        projection=reading if model.C is None else None,
        full_state_names=model.reading_names if model.C is None else None,
    )


def _combination_name(names: Sequence[str], state: int, row: Floats) -> str:
    """Such as "left - right (m)"."""

    def bare(name: str) -> str:
        return re.sub(r"(?<=\S)\s+[(\[].*", "", name)

    others = [other for other in np.flatnonzero(row).tolist() if other != state]
    terms = [
        f" {'+' if row[other] > 0 else '-'} {abs(row[other]):.4g} {bare(names[other])}"
        for other in others
    ]
    own = bare(names[state])
    text = "".join(re.sub(r"^( .) 1 ", r"\1 ", term) for term in terms)
    return own + (text if len(terms) <= 3 else ", relative") + names[state][len(own) :]


def _notice(model: Model, smaller: Model, kept: list[int], modes: list[complex]) -> str:
    dropped = [name for state, name in enumerate(model.state_names) if state not in kept]
    changed = [
        name
        for state, name in zip(kept, smaller.state_names, strict=True)
        if name != model.state_names[state]
    ]
    uses = "weighs or tracks" if model.C is None else "weighs, measures or tracks"
    subject = "a mode that does" if len(dropped) == 1 else f"{len(dropped)} modes that do"
    text = f"Nothing {uses} {subject} not decay, so the design leaves out {_listed(dropped)}"
    if changed:
        text += f", and works with {_listed(changed)}"
    text += ". What is left out is not controlled, and "
    if abs(fastest := max(modes, key=abs)) < CLEARLY_GROWING:
        text += "may drift without bound."
    else:
        text += (
            f"it is unstable, at {_pole(model, fastest)}. It will grow without bound, even while a "
            "run is called under control."
        )
    return text + f" A device still reads all {model.readings} states." * (model.C is None)


def noise_free_modes(model: Model) -> Iterator[str]:
    """The marginal ones that no noise reaches. A steady-state filter has next to no gain there."""
    if model.load is not None:  # Its noise reaches all that the inputs do.
        return iter(())
    scale = linear.state_scale(model, model.A, model.Q)
    A, root = model.A * scale / scale[:, None], covariance_root(model.W / np.outer(scale, scale))
    quiet = linear.quiet_rows(A, root)
    modes = [complex(z) for z in np.linalg.eigvals(quiet @ A @ quiet.T) if abs(z) < CLEARLY_GROWING]
    return described_modes(model, A.T, root.T, modes) if modes else iter(())


def weakest_mode(A: Floats, rows: Floats) -> complex:
    """The one that shows least in `rows`, of those that hardly decay."""
    modes, rows = np.linalg.eigvals(A), _unit_rows(rows)
    lasting = modes[(abs(modes) >= min(0.999, abs(modes).max())) & (modes.imag >= 0)]
    identity = np.eye(len(A))
    return complex(
        min(lasting, key=lambda z: np.linalg.norm(np.vstack([A - z * identity, rows]), -2))
    )


def described_modes(
    model: Model, A: Floats, rows: Floats, modes: Sequence[complex]
) -> Iterator[str]:
    """Each distinct one of these modes, which `rows` miss, by the states that take part in it.

    For modes that no input moves, pass Aᵀ and Bᵀ.
    """
    rows, names = _unit_rows(rows), [*model.state_names, *["a load"] * (len(A) - model.states)]
    has_integrator, done = _null_vectors(A, rows, 1.0).size > 0, list[complex]()
    for mode in modes:
        z = 1.0 if has_integrator and abs(mode - 1) < linear.SPREAD else mode
        if z.imag >= 0 and all(abs(z - other) > _SAME_MODE for other in done):
            done.append(z)
            parts = _participation(A, rows, z)
            order = np.argsort(-parts.round(3), kind="stable")
            named = [names[state] for state in order if parts[state] >= _LEAST_PART]
            yield f"the mode of {_listed(named)}, at {_pole(model, z)}"


def _participation(A: Floats, rows: Floats, z: complex) -> Floats:
    """Participation factors, which are free of units, with 1 for the greatest.

    They are the diagonal of the projector onto all the modes at z. Of those, only some may be at
    fault, so a state counts only if it is in an eigenvector that `rows` miss.
    """
    from scipy.linalg import schur

    distances = np.sort(abs(np.linalg.eigvals(A) - z))
    radius = max(_SAME_MODE, 3 * distances[0])
    sizes = np.linalg.norm(_null_vectors(A, rows, z, at_least=1), axis=1)
    try:
        (_, right, count), (_, left, _) = (
            schur(each, "complex", sort=lambda other: abs(other - z) < radius) for each in (A, A.T)
        )
        right, left = right[:, :count], left[:, :count].T
        factors = abs(np.diag(right @ np.linalg.solve(left @ right, left))) * (sizes > _SAME_MODE)
    except np.linalg.LinAlgError:
        factors = sizes
    factors = factors if factors.max() > _SAME_MODE else sizes
    return np.asarray(factors / factors.max())


def _listed(names: Sequence[str]) -> str:
    shown = [f"{name:.80}" for name in names[:_MOST_NAMED]]
    if len(names) > _MOST_NAMED:
        shown.append(f"{len(names) - _MOST_NAMED} more")
    return " and ".join(filter(None, [", ".join(shown[:-1]), shown[-1]]))


def _pole(model: Model, mode: complex) -> str:
    def number(value: complex) -> str:
        pair = f" ± {abs(value.imag):.6g}j" if abs(value.imag) > 1e-9 * abs(value) else ""
        return f"{0.0 if abs(value.real) < 1e-9 * abs(value) else value.real:.6g}{pair}"

    if model.dt is None:
        return f"z = {number(mode)}"
    return f"z = {number(mode)} (s = {number(np.log(complex(mode)) / model.dt)} per second)"
