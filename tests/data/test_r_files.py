"""R objects that are not plain columns, built without R."""

import numpy as np
import pytest
import rdata
from rdata.conversion.to_r import ConverterFromPythonToR, build_r_list, build_r_object
from rdata.parser import RObjectType

from tests.data.advice import refusal, run

FLAGS = "--outcomes y --time t --id id"


class R:
    """A vector or a list, with attributes."""

    def __init__(self, value, kind=None, **attributes):
        self.value = value
        self.attributes = attributes | ({"class": kind} if kind else {})


class Writer(ConverterFromPythonToR):
    def convert_to_r_object(self, data):
        if not isinstance(data, R):
            return super().convert_to_r_object(data)
        attributes = dict(data.attributes)
        if isinstance(data.value, dict):
            attributes["names"] = list(data.value)
            built = build_r_object(RObjectType.VEC, value=list(map(self.convert_to_r_object, data.value.values())))
        else:
            built = super().convert_to_r_object(np.array(data.value))
        if attributes:
            built.attributes = build_r_list(
                [
                    (
                        self.convert_to_r_sym(name),
                        self.convert_to_r_object(item if isinstance(item, R) else R(np.atleast_1d(item))),
                    )
                    for name, item in attributes.items()
                ]
            )
            built.info.attributes, built.info.object = True, "class" in attributes
        return built


# rdata cannot write a function, so this number is written and then replaced by the bytes of one.
FUNCTION = R([123456789])
NUMBER_BYTES, FUNCTION_BYTES = (
    np.array(words, ">i4").tobytes() for words in ([13, 1, 123456789], [0x403, 253, 254, 254])
)


def frame(**columns):
    columns = {"id": [1.0, 1, 1], "t": [0.0, 1, 2], "y": [5.0, 7, 8]} | columns
    columns = {name: cells if isinstance(cells, R) else R(cells) for name, cells in columns.items()}
    return R(columns, "data.frame", **{"row.names": [1, 2, 3]})


@pytest.fixture
def saved(tmp_path):
    def saved(content, kind="rds"):
        path = tmp_path / f"data.{kind}"
        data = Writer().convert_to_r_data(content, file_type=kind)
        path.write_bytes(rdata.unparser.unparse_data(data, file_type=kind).replace(NUMBER_BYTES, FUNCTION_BYTES))
        return path

    return saved


def test_a_workspace_with_a_function(saved):
    path = saved({"tidy": FUNCTION, "d": frame(), "fit": R({"call": FUNCTION}, "lm")}, "rda")
    assert run(path, FLAGS).values.ravel().tolist() == [5, 7, 8]


def test_matrices_lists_and_frames_as_columns(saved):
    lists = R({"a": R([1.0]), "b": R([2.0, 3]), "c": R(["x"])})
    path = saved(frame(y=R([-1.0, 0, 2], dim=[3, 1]), poly=R([1.0, 2, 3, 4, 6, 9], dim=[3, 2]), inner=frame(), z=lists))
    for name, values in {"y": [-1, 0, 2], "poly.2": [4, 6, 9], "inner.y": [5, 7, 8]}.items():
        assert run(path, f"--outcomes {name} --time t --id id").values.ravel().tolist() == values
    assert "'<R object>' for person 1" in refusal(path, "--outcomes z --time t --id id")


def test_durations_in_different_units(saved):
    hours, days = R([6.0, 7, 8], "difftime", units="hours"), R([2.0, 2.5, 3], "difftime", units="days")
    path = saved(frame(id=[1.0, 2, 3], T1=hours, T2=days, R1=[1.0, 2, 4], R2=[3.0, 6, 5]))
    data = run(path, "--outcomes R --time T --id id")
    assert (data.times[0, :, 0].tolist(), data.time_label) == ([6, 48], "T in hours")
    assert run(path, "--outcomes R --time T --id id --time-unit days").times[0, :, 0].tolist() == [0.25, 2]
    assert run(path, "--outcomes T --id id --wave-times 0 1").values[0, :, 0].tolist() == [6, 48]


def test_local_midnight_is_a_whole_number_of_days_after_a_date(saved):
    midnights = R((18262 + np.array([1.0, 2, 10])) * 86400 - 9 * 3600, ["POSIXct", "POSIXt"], tzone="Asia/Tokyo")
    path = saved(frame(t=midnights, born=R([18262.0] * 3, "Date")))
    assert run(path, f"{FLAGS} --time-since born --time-unit days").times.ravel().tolist() == [1, 2, 10]


def test_labels_of_a_variable_and_of_its_values(saved):
    y = R([5.0, 7, 8], "haven_labelled", label="Reading", labels=R([8.0], names="Refused"))
    data = run(saved(frame(y=y, t=R([0.0, 1, 2], "labelled", label="Age"))), FLAGS)
    assert (data.labels, data.time_label) == ({"y": "Reading"}, "Age")
    assert "1 value of 8 ('Refused')" in data.warnings[0]


def test_what_to_save_when_the_file_cannot_be_parsed(write):
    raw_vector = b"X\n" + np.array([2, 0x40000, 0x20300, 24, 1], ">i4").tobytes() + b"\x01"
    assert "saveRDS(" in refusal(write(raw_vector, "data.rds"), FLAGS)


def test_a_matrix_is_a_table(saved):
    path = saved({"scores": R([1.0, 2, 3, 4, 6, 9], dim=[3, 2]), "seed": R([1.0])}, "rda")
    assert run(path, "--outcomes V --wave-times 0 1").values[:, :, 0].tolist() == [[1, 4], [2, 6], [3, 9]]
