"""The largest input that is accepted: above what real studies bring, below what exhausts a laptop."""

from bayes_pblsgm.data.messages import count, option
from bayes_pblsgm.errors import InputError

MAX_OUTCOMES = 8
MAX_VISITS = 2_000
MAX_ROWS = 20_000_000
MAX_CELLS = 100_000_000
MAX_EMPTY_CELLS, _EMPTY_A_VALUE = 10_000_000, 10
MAX_FILE_BYTES = 1_000_000_000
MAX_LEVELS = 100


def check_file_size(size: int) -> None:
    """Refuse a file whose unpacked `size`, in bytes, is above the limit."""
    if size > MAX_FILE_BYTES:
        raise InputError(
            f"The file holds {size / 1e6:,.0f} MB, and the limit is {MAX_FILE_BYTES / 1e6:,.0f} MB. "
            "Save a copy with only the columns that the model needs."
        )


def check_rows(rows: int) -> None:
    if rows > MAX_ROWS:
        raise InputError(f"The data has {rows:,} rows, and the limit is {MAX_ROWS:,}. Use a sample of people.")


def check_panel(people: int, visits: int, outcomes: int, values: int, who: str) -> None:
    """Refuse a panel before it is allocated. Everybody has as many cells as `who`, who has the most visits."""
    if visits > MAX_VISITS:
        raise InputError(
            f"There are {visits:,} visits for {who}, and the limit is {MAX_VISITS:,} a person. "
            "Check that the ID column identifies people, or average neighbouring visits."
        )
    if people * visits * outcomes - values > max(MAX_EMPTY_CELLS, _EMPTY_A_VALUE * values):
        raise InputError(
            f"There are {visits:,} visits for {who}, far more than most of the {people:,} people have. Everybody is "
            f"given room for as many, which is above the limit of {MAX_EMPTY_CELLS:,} empty cells. Check that this ID "
            f"is one person's. Then average neighbouring visits, or leave the person out with {option('drop')}."
        )
    if people * visits * outcomes > MAX_CELLS:
        raise InputError(
            f"{count(people, 'person')} × {visits:,} visits (for {who}) × {count(outcomes, 'outcome')} "
            f"is above the limit of {MAX_CELLS:,} cells. Use a sample of people, or fewer visits."
        )
