"""Which columns of a table hold a schedule's times and set-points, and whether their units fit."""

from collections.abc import Sequence

from lqglink.problems.csv_table import Column, Table
from lqglink.problems.tracked import bare_name
from lqglink.problems.units import (
    Title,
    is_same_unit,
    is_time_title,
    name_key,
    parse_title,
    quantity_of,
    words_of,
)
from lqglink_common.design import Model
from lqglink_common.errors import InputError

_SAMPLE_TITLES = ("sample", "samples", "k")
_SAME_STEM, _UNLIKE = 5, 6  # the last two values of `_distance`


class ScheduleColumns:
    """`order` has the column of the times, and then that of each tracked name."""

    def __init__(self, table: Table, model: Model, names: Sequence[str]) -> None:
        self.notices: list[str] = []
        self._assumed: list[str] = []
        self._table, self._dt = table, model.dt
        every = *(model.full_state_names or model.state_names), *model.output_labels
        others = [name for name in every if name not in names]
        self._tracked = [parse_title(name) for name in names]
        self._names = self._tracked + [parse_title(name) for name in others]
        known = [*names, *others, *(name.name for name in self._names if not name.is_doubtful)]
        self._titles = [
            parse_title(column.title, [*filter(None, known)]) for column in table.columns
        ]
        self._filled = [at for at, column in enumerate(table.columns) if not column.is_empty]
        by_name = self._by_name()
        self.order = by_name or self._by_place()
        # Past this many cells, a row has most likely been split at a decimal comma.
        titled = [at for at, column in enumerate(table.columns) if column.title]
        self.widest = 1 + max(titled if by_name else [], default=0)
        self.widest = max(self.widest, 1 + max(self.order))

    def check(self) -> None:
        """A title must not say that its column is another, or has another unit."""
        columns = self._table.columns
        if any(column.title for column in columns):
            self._check_times(self.order[0])
            for at, name in zip(self.order[1:], self._tracked, strict=True):
                self._check_name(at, name)
                if name_key(self._titles[at].text) != name_key(name.text):
                    self._check_unit(at, self._titles[at], name)
                self._check_unit(at, _unit_below(columns[at], self._titles[at]), name)
        if self._assumed:
            self.notices.append(f"Not every title is understood, so {_listed(self._assumed)}.")
        if ignored := [self._called(at) for at in self._filled if at not in self.order]:
            self.notices.append(f"The set-point does not use {_listed(ignored)}.")

    def _by_name(self) -> list[int]:
        columns, found = self._table.columns, []
        for name in self._tracked:
            distances = {at: _distance(self._titles[at], name) for at in self._filled}
            if self._titles[0].name == "t" != name.name:  # It is not a temperature, T.
                distances[0] = _UNLIKE
            least = min(distances.values())
            nearest = [at for at in self._filled if distances[at] == least]
            if least == _UNLIKE or len(nearest) > 1:
                return []
            found += nearest
        rest = [at for at in self._filled if at not in found]
        if len(set(found)) < len(found):
            return []
        times = (
            [at for at in rest if bare_name(self._titles[at].text) in ("t", "time")]
            or [at for at in rest if is_time_title(self._titles[at].text)]
            or [at for at in rest if any(columns[at].cells) and not columns[at].is_index]
            or rest
        )
        if len(times) > 1:
            raise InputError('give the column of times, and no other, the title "time"')
        return times and times + found

    def _by_place(self) -> list[int]:
        columns, needed = self._table.columns, 1 + len(self._tracked)
        places = [at for at, column in enumerate(columns) if any(column.cells)]
        has_titles = any(column.title for column in columns)
        while has_titles and len(places) > needed and columns[places[0]].is_index:
            del places[0]
        return list(range(places[0], places[0] + needed) if has_titles else range(needed))

    def _check_times(self, at: int) -> None:
        column, title = self._table.columns[at], self._titles[at]
        is_time = is_time_title(title.text)
        if not is_time and self._owner(title):
            raise self._misplaced(at, "time")
        stated = [column.unit, "" if title.is_doubtful else title.unit]
        units = [unit for unit in stated if unit and unit != "-"]
        units += [word for word in words_of(title.text) if quantity_of(word) == "time"]
        units += ["samples"] * (bare_name(title.text) in _SAMPLE_TITLES)
        wanted = "seconds" if self._dt else "samples"
        for unit in [unit for unit in units if not is_same_unit(unit, wanted)][:1]:
            if self._dt and quantity_of(unit):
                raise InputError(
                    f"the times must be in seconds, but {self._called(at)} is in {unit!r:.40}"
                )
            reason = "that unit is not known" if self._dt else "the problem has no dt"
            self.notices.append(
                f"The times in {self._called(at)} are read as {wanted} and not as {unit!r:.40}, "
                f"because {reason}."
            )
        if not units and (not is_time or title.unit):
            self._assumed.append(f"{self._called(at)} is read as the time in {wanted}")

    def _check_name(self, at: int, name: Title) -> None:
        title = self._titles[at]
        owner = self._owner(title)
        if owner and _distance(title, owner) < _distance(title, name):
            raise self._misplaced(at, name.text)
        if _distance(title, name) == _UNLIKE:
            words = set(words_of(title.name))
            mentioned = [n for n in self._tracked if n.name and set(words_of(n.name)) <= words]
            if bare_name(title.text) == "time" or (mentioned and name not in mentioned):
                raise self._misplaced(at, name.text)
            self._assumed.append(f"{self._called(at)} is read as {name.text}")

    def _check_unit(self, at: int, title: Title, name: Title) -> None:
        # "v_ms" is in m/s.
        is_run_together = title.text.endswith(title.unit) and title.unit == name_key(name.unit)
        is_whole_name = name.is_doubtful and name_key(title.name) == name_key(name.text)
        if not title.unit or (
            not is_whole_name and (is_run_together or is_same_unit(title.unit, name.unit))
        ):
            return
        is_comparable = quantity_of(title.unit) == quantity_of(name.unit)
        if name.is_doubtful:
            differs = is_comparable and name_key(title.name) == name_key(name.name)
        else:
            differs = bool(name.unit) and (is_comparable or not title.is_doubtful)
        if differs:
            raise InputError(
                f"column {at + 1} is for {name.text}, but {title.text!r:.40} is in "
                f"{title.unit!r:.40} and not in {name.unit!r:.40}; convert its numbers"
            )
        if not title.is_doubtful or _distance(title, name) < _UNLIKE:
            self.notices.append(
                f"The unit {title.unit!r:.40} of {self._called(at)} cannot be checked against "
                f"{name.text}, so its numbers are used as they are."
            )

    def _owner(self, title: Title) -> Title | None:
        """The state or output that a title names."""
        nearest = min(self._names, key=lambda name: _distance(title, name))
        return nearest if _distance(title, nearest) < _SAME_STEM else None

    def _misplaced(self, at: int, name: str) -> InputError:
        title = self._titles[at].text
        return InputError(f"column {at + 1} is for {name}, but its title is {title!r:.40}")

    def _called(self, at: int) -> str:
        title = self._titles[at].text
        return f"column {at + 1} ({f'{title!r:.40}' if title else 'no title'})"


def _listed(parts: list[str]) -> str:
    *first, last = parts if len(parts) < 10 else [*parts[:8], f"{len(parts) - 8:,} more"]
    return f"{', '.join(first)} and {last}" if first else last


def _unit_below(column: Column, title: Title) -> Title:
    """A dash in a row of units says that none is given."""
    return Title(title.text, title.name, "" if column.unit == "-" else column.unit)


def _distance(title: Title, name: Title) -> int:
    """0 for the very name, and more for each looser way in which a title may match it."""
    pairs = [
        (title.text, name.text),
        (title.name, name.text if name.is_doubtful else name.name),
        (name_key(title.text), name_key(name.text)),
        (name_key(bare_name(title.text)), name_key(bare_name(name.text))),
        (name_key(title.name), name_key(bare_name(name.text))),
        (name_key(title.name), name_key(name.name)),
    ]
    return next((at for at, (one, other) in enumerate(pairs) if one and one == other), _UNLIKE)
