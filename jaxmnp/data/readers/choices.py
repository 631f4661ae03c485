"""Reading the outcome: choices, given as labels or as flags, or counts of choosers."""

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from jaxmnp.data.column import FLAGS, Column
from jaxmnp.data.labels import fold, label, match, matches
from jaxmnp.data.limits import MAX_ALTERNATIVES
from jaxmnp.data.variables import Variables
from jaxmnp.errors import DataError, listing, suggestion

# With more distinct values than this a column is surely an id, and its labels are not even read.
SURELY_AN_ID = 10 * MAX_ALTERNATIVES
# A column with a wrong label is blamed for being an id only if it has more values than this.
_FEW_LABELS = 20
# Spellings of one label, such as car, Car and CAR, that a column may plausibly hold.
_SPELLINGS = 4


def check_one_outcome(*, worst: object, **outcomes: object) -> None:
    """Refuse arguments that give the outcome in two ways, or only in part."""
    given = [role for role, columns in outcomes.items() if columns is not None]
    if len(given) > 1:
        raise DataError(f"{given[0]}= and {given[1]}= both give the outcome. Drop one of them.")
    if worst is not None and not given:
        raise DataError("worst= needs the best alternative too. Give its column as choice=.")
    if worst is not None and given != ["choice"]:
        raise DataError(
            f"worst= goes with choice=, which gives the best alternative, and not with "
            f"{given[0]}=. Drop one of them."
        )


def read_counts(variables: Variables, name: str) -> Int[np.ndarray, "N J"]:
    """The number who chose each alternative of each case."""
    column = variables.column(name)
    numbers = column.numbers()
    if (bad := (numbers < 0) | (numbers != np.round(numbers)) | (numbers > 2**53)).any():
        column.refuse(
            bad,
            "count= takes whole numbers that are not negative. Multiply shares by the number of "
            "choosers, and round.",
        )
    if not numbers.any():
        raise DataError(f"{column.title} is zero everywhere, so nobody chose anything. Check it.")
    counts = np.zeros(variables.available.shape, np.int64)
    counts[variables.available] = numbers
    return counts


def positions(column: Column, alternatives: tuple[str, ...]) -> Int[np.ndarray, " cells"]:
    """The position among the alternatives of each cell's label."""
    _refuse_id(column, SURELY_AN_ID, alternatives)
    labels = column.labels()
    position = _lookup(column, labels.categories, alternatives)
    flags = [FLAGS.get(name.casefold(), -1) for name in alternatives]
    if sorted(flags) == [0, 1]:
        # Between alternatives called 0 and 1, or no and yes, any spelling of a flag will do.
        for k in np.flatnonzero(position < 0)[: _SPELLINGS * len(FLAGS)]:
            if (flag := FLAGS.get(labels.categories[k].casefold())) is not None:
                position[k] = flags.index(flag)
    position = position[labels.codes]
    if (position < 0).any():
        match(labels[int(position.argmin())], alternatives)  # refuses one that fits several
        _refuse_id(column, max(_FEW_LABELS, _SPELLINGS * len(alternatives)), alternatives)
        column.refuse(
            position < 0,
            "That is not one of the alternatives. Correct it, add it to alternatives=, or remove "
            f"those rows. {suggestion(labels[int(position.argmin())], alternatives)}",
        )
    return position


def _refuse_id(column: Column, most: int, alternatives: tuple[str, ...]) -> None:
    if (count := column.count()) > most:
        raise DataError(
            f"{column.title} has {count:,} different values for {len(alternatives):,} "
            "alternatives, so it looks like an id or a variable. Check which column you named."
        )


def _lookup(column: Column, texts: pd.Index, alternatives: tuple[str, ...]) -> np.ndarray:
    """Each text's position among the alternatives: by label, or by value code if more texts fit."""
    by_label = matches(texts, alternatives)
    if not column.coded:
        return by_label
    by_code = matches((label(column.coded.get(text)) for text in texts), alternatives)
    return by_code if (by_code >= 0).sum() > (by_label >= 0).sum() else by_label


def long_choices(variables: Variables) -> Int[np.ndarray, " N"]:
    """The position of each case's choice in long data."""
    marked = long_marks(variables, "choice")
    none = marked.sum(axis=1) == 0
    if none.any():
        raise DataError(
            f"Column {variables.roles['choice']!r} marks no alternative as chosen in "
            f"{variables.name_cases(none)}. Mark exactly one. If those people chose nothing, add "
            "a row for that to every case, and give its label as outside=. If they did not "
            "answer, remove those cases."
        )
    return marked.argmax(axis=1)


def long_marks(variables: Variables, role: str) -> Bool[np.ndarray, "N J"]:
    """The alternative, if any, that the "choice" or the "worst" column marks in each case."""
    column = variables.column(variables.roles[role])
    position = np.arange(len(variables.alternatives))
    word = "chosen" if role == "choice" else role
    if role == "choice":
        _refuse_counts(column, variables)
    if variables.sampled is not None:
        chosen = _chosen_by_id(column, variables)
        if chosen is not None:
            return position == chosen[:, None]
    _refuse_id(column, SURELY_AN_ID, variables.alternatives)
    if variables.sampled is None and _repeats_labels(column, variables):
        remedy = f"Repeat the {word} alternative's label on each row of a case, or use 1 and 0."
        chosen = variables.per_case(column, positions(column, variables.alternatives), remedy)
        return position == chosen[:, None]
    marked = np.zeros_like(variables.available)
    marked[variables.available] = column.flags()
    count = marked.sum(axis=1)
    if (count > 1).any():
        raise DataError(
            f"{column.title} marks more than one alternative as {word} in "
            f"{variables.name_cases(count > 1)}. Mark exactly one, and check that column "
            f"{listing(map(repr, variables.case_columns))} identifies a single choice and not a "
            "person. If it counts the choosers, give it as count=. For ties, use score=."
        )
    if not count.all():
        # The mark may be on an unavailable row, which is reported later.
        marked |= _marked_unavailable(variables, role, count == 0)
    return marked


def _refuse_counts(column: Column, variables: Variables) -> None:
    """Refuse a column of counts: whole numbers, some over 1, that differ within most cases."""
    if column.holds_only_flags():
        return
    numbers = column.numbers_if_any()
    if numbers is None:
        return
    if column.count() == len(numbers) > MAX_ALTERNATIVES:  # an id, which is refused later
        return
    if column.coded or not (numbers > 1).any():
        return
    whole = ((numbers >= 0) & (numbers == np.round(numbers))).all()
    if whole and (~_constant_in_case(numbers, variables)).mean() > 0.5:
        column.refuse(
            numbers > 1,
            "Use 1 and 0, true and false, or yes and no. If it has the number who chose each "
            "alternative, give it as count= in place of choice=; that does the work of a case "
            "for each choice with weight=. If it ranks the alternatives, give it as rank= or "
            "score=.",
        )


def _chosen_by_id(column: Column, variables: Variables) -> Int[np.ndarray, " N"] | None:
    """The choices, if the column repeats the id of one of each case's sampled alternatives."""
    named = np.full(variables.available.shape, "", dtype=object)
    named[variables.available] = np.asarray(column.labels())
    first = named[np.arange(len(named)), variables.available.argmax(axis=1), None]
    marked = variables.cell_labels == first
    repeated = ((named == first) | ~variables.available).all()
    return marked.argmax(axis=1) if repeated and marked.any(axis=1).all() else None


def _repeats_labels(column: Column, variables: Variables) -> bool:
    """Whether the column holds labels, not flags. Alternatives may be called 0 and 1, or yes."""
    labels = column.labels()
    if len(labels.categories) > _SPELLINGS * (len(FLAGS) + len(variables.alternatives)):
        return True
    sizes = np.bincount(labels.codes)
    as_labels = sizes[_lookup(column, labels.categories, variables.alternatives) >= 0].sum()
    as_flags = sizes[[column.flag(text) >= 0 for text in labels.categories]].sum()
    if as_labels != as_flags:
        return bool(as_labels > as_flags)
    # Flags differ within a case that has a choice to make, and labels do not.
    codes = pd.factorize(labels.categories.map(fold))[0][labels.codes]
    if len(set(map(fold, variables.alternatives))) < len(variables.alternatives):
        codes = labels.codes
    constant = _constant_in_case(codes, variables)
    has_choice = variables.counts > 1
    if not has_choice.any():
        return any(column.flag(text) != 1 for text in labels.categories)
    return bool(constant[has_choice].mean() > 0.5)


def _constant_in_case(cells: np.ndarray, variables: Variables) -> Bool[np.ndarray, " N"]:
    lowest = np.minimum.reduceat(cells, variables.starts)
    highest = np.maximum.reduceat(cells, variables.starts)
    return lowest == highest


def _marked_unavailable(
    variables: Variables, role: str, cases: Bool[np.ndarray, " N"]
) -> Bool[np.ndarray, "N J"]:
    """The unavailable alternatives of these cases that are marked in the column of this role."""
    marked = (variables.rows >= 0) & ~variables.available & cases[:, None]
    cells = variables.table.columns[variables.roles[role]].iloc[variables.rows[marked]]
    marked[marked.copy()] = [FLAGS.get(label(cell).casefold()) == 1 for cell in cells]
    return marked
