"""Pair the outcome columns of wide data with their times, and warn about doubtful pairs."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayes_pblsgm.data.layout.stray_waves import LIST_THEM, Stray, as_lists, find_strays, find_twins, in_order
from bayes_pblsgm.data.layout.waves import Waves
from bayes_pblsgm.data.messages import Remarks, count, listing, option
from bayes_pblsgm.errors import InputError


@dataclass(frozen=True, eq=False)
class Pairing:
    """The waves of each outcome, and of its time unless `wave_times` is given.

    Attributes
    ----------
    unused : names
        The columns that have no part in the model.
    """

    outcomes: list[Waves]
    times: list[Waves]
    wave_times: np.ndarray | None
    unused: list[str]

    @cached_property
    def order(self) -> list[int]:
        """The waves, by number; or across a century, if they are years and the file has them in that order."""
        as_years = self._as_years
        if as_years and all(_follows(waves, as_years) for waves in self.outcomes):
            return as_years
        return self._numbers

    @cached_property
    def _numbers(self) -> list[int]:
        return sorted({wave for waves in self.outcomes for wave in waves.columns})

    @cached_property
    def _listed(self) -> bool:
        return self.outcomes[0].found_by == "list"

    @cached_property
    def _as_years(self) -> list[int] | None:
        """The waves in the order 96, 98, 00, 02, if they could be years with two digits."""
        numbers = self._numbers
        two_digits = (f"{wave:02}" in column for waves in self.outcomes for wave, column in waves.columns.items())
        if self._listed or len(numbers) < 2 or numbers[-1] > 99 or not all(two_digits):
            return None
        gaps = np.diff(numbers)
        cut = int(gaps.argmax()) + 1
        if gaps.max() < 30 or 100 - numbers[-1] + numbers[0] > max([10, *np.delete(gaps, cut - 1)]):
            return None
        return numbers[cut:] + numbers[:cut]

    @cached_property
    def _strays(self) -> dict[str, list[Stray]]:
        return {waves.name: find_strays(self.unused, waves) for waves in (*self.outcomes, *self.times)}

    @cached_property
    def _likely(self) -> dict[str, list[Stray]]:
        """Name -> the strays that are probably waves."""
        likely = {}
        for own, other in ((self.outcomes, self.times), (self.times, self.outcomes)):
            opposite = [stray for waves in other for stray in self._strays[waves.name]]
            for waves in own:
                twins = find_twins(self._strays[waves.name], opposite)
                likely[waves.name] = [stray for stray in self._strays[waves.name] if stray.likely or stray in twins]
        return likely

    def check(self, empty: Collection[str], drop_missing_times: bool, remarks: Remarks) -> None:
        """Refuse or doubt what may be paired wrongly, and show the pairs. `empty` has the columns without values."""
        overlooked = [stray.column for waves in self.outcomes for stray in self._likely[waves.name]]
        # Whoever lists the columns has chosen among them.
        overlooked = [] if self._listed else list(dict.fromkeys(overlooked))
        if self.wave_times is None:
            self._check_numbering(empty, drop_missing_times, remarks)
        else:
            self._check_count(self.wave_times, overlooked)
            self._doubt_order(self.wave_times, remarks)
        if overlooked:
            lists = self._lists() if self.times else None
            how = f"take them in with {option('wave_columns', lists)}" if lists else LIST_THEM
            times = "" if self.times else f", and add their times to {option('wave_times')}"
            remarks.warnings.append(f"Not used: {listing(overlooked)}. If these columns are waves, {how}{times}.")
        self._show(overlooked, empty, remarks)

    def _lists(self) -> dict[str, list[str]] | None:
        """`wave_columns` that takes in the likely strays."""
        if self._as_years:
            return None
        outcomes = {waves.name: in_order(waves, self._likely[waves.name]) for waves in self.outcomes}
        return as_lists(outcomes, {waves.name: in_order(waves, self._likely[waves.name]) for waves in self.times})

    def _check_count(self, times: np.ndarray, overlooked: list[str]) -> None:
        if len(times) == len(self.order):
            return
        fix = "Give one time for each, in that order."
        if overlooked:
            lists = self._lists()
            fits = lists and all(len(columns) == len(times) for columns in lists.values())
            how = f"take them in with {option('wave_columns', lists)}" if fits else LIST_THEM
            fix = f"Not used: {listing(overlooked)}. If these columns are waves, {how}."
        raise InputError(
            f"{option('wave_times')} has {count(len(times), 'time')}, but the data has "
            f"{count(len(self.order), 'wave')} ({listing(map(self._columns_at, self.order), 20)}). {fix}"
        )

    def _doubt_order(self, times: np.ndarray, remarks: Remarks) -> None:
        """Warn if the waves may be out of order. That matters only with `wave_times`, which are matched by position."""
        if self._listed:
            return
        if self.order != self._numbers:
            remarks.warnings.append(
                "The wave numbers do not rise in the file's order, so they were taken as years: "
                f"{self._pairs()}. If that is right, confirm it with {self._listing_in(self.order)}."
            )
            return
        # Times that are spaced like the numbers confirm their order, unless the reverse fits as well.
        steps = np.diff(self._numbers)
        if not np.array_equal(steps, steps[::-1]) and np.allclose(
            np.diff(times) / steps, np.diff(times)[0] / steps[0], rtol=0.02
        ):
            return
        if self._as_years:
            remarks.warnings.append(
                f"The waves were taken in order of their numbers: {self._pairs()}. If the numbers are years, "
                f"put them in order with {self._listing_in(self._as_years)}."
            )
        for waves in [] if self._as_years else self.outcomes:
            in_file = list(waves.columns.values())
            # R1, R10, R2 is only the order of the alphabet.
            if not _follows(waves, self._numbers) and in_file != sorted(in_file, key=str.casefold):
                remarks.warnings.append(
                    f"The file has {listing(in_file, 12)} in that order, but the waves were taken in order of "
                    f"their numbers: {self._pairs()}. To confirm or change that, {LIST_THEM}."
                )
                return

    def _listing_in(self, order: list[int]) -> str:
        lists = {waves.name: [waves.columns.get(wave, "") for wave in order] for waves in self.outcomes}
        return option("wave_columns", lists)

    def _check_numbering(self, empty: Collection[str], drop_missing_times: bool, remarks: Remarks) -> None:
        """Refuse a wave without a time beside a time without a wave, since the two are then numbered differently."""
        for waves, time in zip(self.outcomes, self.times, strict=True):
            untimed = [name for wave, name in waves.columns.items() if wave not in time.columns and name not in empty]
            spare = [*self._spare(time), *(stray.column for stray in self._likely[time.name])]
            if self._listed or not untimed or not spare:
                continue
            lists = self._shifted()
            how = f"If the two sets go together in order, say so with {option('wave_columns', lists)}"
            problem = (
                f"Waves are paired by their numbers, which leaves {listing(untimed, 4)} without a time, and "
                f"{listing(spare, 4)} without a value. {how if lists else f'To pair them otherwise, {LIST_THEM}'}."
            )
            if not drop_missing_times:
                raise InputError(problem)
            remarks.warnings.append(problem)
            return

    def _shifted(self) -> dict[str, list[str]] | None:
        """`wave_columns` that pairs by position, if the times are as many and only numbered from another start."""
        lists = as_lists({waves.name: in_order(waves, self._likely[waves.name]) for waves in self.outcomes}, {})
        if lists is None or self._as_years:
            return None
        for time in self.times:
            ranked = in_order(time, self._likely[time.name]) or {}
            pairs = zip(reversed(self._numbers), sorted(time.columns, reverse=True), strict=False)
            if len(ranked) != len(lists[self.outcomes[0].name]) or len({wave - other for wave, other in pairs}) > 1:
                return None
            lists[time.name] = list(ranked.values())
        return lists

    def _spare(self, time: Waves) -> list[str]:
        return [column for wave, column in time.columns.items() if wave not in self._numbers]

    def _show(self, warned_of: Collection[str], empty: Collection[str], remarks: Remarks) -> None:
        left = [stray.column for waves in self.outcomes for stray in self._strays[waves.name]]
        for time in self.times:
            left += [*self._spare(time), *(stray.column for stray in self._likely[time.name])]
        left = [column for column in dict.fromkeys(left) if column not in warned_of]
        # R1 with T1 goes without saying.
        if left or not self.times or any(waves.found_by != "prefix" for waves in (*self.outcomes, *self.times)):
            remarks.notes.append(f"Waves: {self._pairs()}." + (f" Not used: {listing(left, 4)}." if left else ""))
        if empty:
            remarks.notes.append(f"No values in {listing(empty, 4)}.")

    def _pairs(self) -> str:
        if self.wave_times is not None:
            times = [f"{time:g}" for time in self.wave_times]
        else:
            times = [_joined(self.times, wave) or "no time" for wave in self.order]
        pairs = [f"{self._columns_at(wave)} at {time}" for wave, time in zip(self.order, times, strict=True)]
        # Where the numbers give the order, the ends show the rest.
        whole = len(pairs) <= (20 if self._listed or self.order != self._numbers else 6)
        return ", ".join(pairs if whole else [*pairs[:2], "...", pairs[-1]])

    def _columns_at(self, wave: int) -> str:
        return _joined(self.outcomes, wave)


def _joined(variables: Sequence[Waves], wave: int) -> str:
    return "/".join(dict.fromkeys(waves.columns[wave] for waves in variables if wave in waves.columns))


def _follows(waves: Waves, order: list[int]) -> bool:
    """Whether the file has the columns in this order of waves."""
    return list(waves.columns) == [wave for wave in order if wave in waves.columns]
