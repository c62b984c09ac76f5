import datetime
import io

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

from sktucker import HOOITucker, from_long

nan = np.nan


def read(text, **options):
    return pd.read_csv(io.StringIO(text.replace("|", "\n")), **options)


def labels_of(column):
    return from_long(pd.DataFrame({"a": column, "b": "x"}), ["a", "b"])["a"].to_numpy().tolist()


def test_values_land_in_their_cells_and_absent_ones_are_missing():
    frame = read("a,b,v|q,y,1|p,x,2|q,x,")
    before = frame.copy()
    array = from_long(frame, ["a", "b"], "v")
    assert (array.dims, array.name) == (("a", "b"), "v")
    assert_array_equal(array, [[2, nan], [nan, 1]])
    assert_array_equal(from_long(frame, ["b", "a"], "v", absent=0), [[2, nan], [0, 1]])
    pd.testing.assert_frame_equal(frame, before)


def test_rows_are_counted_by_default():
    assert_array_equal(from_long(read("a,b|p,x|p,x|q,y"), ["a", "b"]), [[2, 0], [0, 1]])


@pytest.mark.parametrize(("aggregate", "expected"), [("sum", 5), ("mean", 2.5), ("max", 4)])
def test_repeated_cells_are_aggregated(aggregate, expected):
    frame = read("a,b,v|p,x,1|p,x,4|p,x,|p,y,|p,y,")
    assert_array_equal(from_long(frame, ["a", "b"], "v", aggregate=aggregate), [[expected, nan]])


def test_a_network_has_one_label_set_and_no_diagonal():
    frame = read("s,k,t,v|b,x,a,1|b,x,c,2|b,x,b,9|b,x,b,9")
    array = from_long(frame, ["s", "k", "t"], "v", absent=0, network=("t", "s"))
    assert list(array["s"]) == list(array["t"]) == ["a", "b", "c"]
    assert_array_equal(array[:, 0], [[nan, 0, 0], [1, nan, 2], [0, 0, nan]])


@pytest.mark.parametrize(
    "ordered",
    [
        ["s1", "S2", "s10"],
        ["-3", "2", "10"],
        ["dose 0.25", "dose 0.5", "dose 10"],
        ["2024-1-5", "2024-1-20", "2024-10-1"],
        [-0.5, 2.0, 10.0],
        [2, 10, "other"],
        [False, True],
    ],
    ids=str,
)
def test_labels_sort_naturally(ordered):
    assert labels_of(ordered[::-1]) == ordered


@pytest.mark.parametrize("kind", [datetime.date, pd.Timestamp])
def test_dates_sort_by_time(kind):
    frame = pd.DataFrame({"a": [kind(2024, 2, 1), kind(2023, 12, 5)], "b": "x", "v": [1, 2]})
    array = from_long(frame, ["a", "b"], "v")
    assert_array_equal(array["a"], np.array(["2023-12-05", "2024-02-01"], "M8[D]"))
    assert_array_equal(array, [[2], [1]])


def test_categories_keep_their_order_and_give_their_codes():
    scale = pd.CategoricalDtype(["low", "mid", "high"], ordered=True)
    frame = pd.DataFrame(
        {"a": ["high", "low", "low"], "b": ["x", "x", "y"], "v": ["low", "high", None]}
    )
    array = from_long(frame.astype({"a": scale, "v": scale}), ["a", "b"], "v")
    assert list(array["a"]) == ["low", "mid", "high"]
    assert_array_equal(array, [[2, nan], [nan, nan], [0, nan]])


def test_wholly_empty_rows_are_skipped_and_leave_integers_whole():
    array = from_long(read("a,b,v|10,x,1|,,|2,x,5|, ,"), ["a", "b"], "v")
    assert array["a"].dtype.kind == "i"
    assert_array_equal(array, [[5], [1]])


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("a,b,v|p,x,1|p,x,2", {}, r"cell \(a=p, b=x\) has 2 rows"),
        ("a,b,v|Peru,x,1|peru,x,2", {}, "'Peru' and 'peru' in column 'a'"),
        ("a,b,v|p,x,1|p,x ,2", {}, "'x' and 'x ' in column 'b'"),
        ("a,b,v|p,q,1|Q,p,2", {"network": ("a", "b")}, "'Q' and 'q' in column 'a' or 'b'"),
        ("a,b,v|p,x,1|p,,2", {}, "'b' has a missing label, for example in the row 1"),
        ("a,b,v|p,x,1|p,y,n.d.", {}, "'v' has text among its values, such as 'n.d.'"),
        ("a;b;v|p;x;1", {}, r"no column 'a'. Its columns are \['a;b;v'\]"),
        ("a,b,v|,,", {}, "no rows"),
        ("a,b,v|p,x,1", {"network": ("a", "v")}, "network must name two different columns"),
        ("a,b,v|p,x,1", {"aggregate": "median"}, "aggregate must be one of"),
        ("a,b,v|p,x,1", {"absent": "0"}, "absent must be a number"),
    ],
)
def test_faults_are_named_with_an_example(text, options, message):
    with pytest.raises(ValueError, match=message):
        from_long(read(text), ["a", "b"], "v", **options)


def test_a_table_past_the_limit_is_refused_with_its_size():
    rows = np.arange(15000)
    with pytest.raises(ValueError, match="15000 x 15000 x 10000 has 2,250,000,000,000 cells"):
        from_long(pd.DataFrame({"a": rows, "b": rows, "c": rows % 10000}), ["a", "b", "c"])


@pytest.mark.parametrize(
    ("text", "advice"),
    [
        ('a,b,v|p,x,"1,250"|p,y,980', "group digits: read the file with thousands=','.$"),
        ('a,b,v|p,x,"1,250"|p,y,"2,500"', "If the comma groups digits.*If it marks a fraction"),
        ('a,b,v|p,x,"1,250"|p,y,"0,5"', "fractions: read the file with decimal=','"),
        ('a,b,v|p,x,"1.250,5"|p,y,3', "thousands='.' and decimal=','"),
        ("a,b,v|p,x,1 250|p,y,3", "thousands=' '"),
        ("a,b,v|p,x,12%|p,y,3", "Strip units"),
        *((f"a,b,v|p,x,4%|p,y,{text}", "is negative") for text in ("\u22120.5", "(0.5)", "0.5-")),
        ("a,b,v|p,x,1|a,b,v", "repeats the header"),
        ("a;b;v|p;x;1", "sep=';'"),
        ("a\tb\tv|p\tx\t1", r"sep='\\t'"),
        ("Sums by a and b,,|a,b,v|p,x,1", "skiprows.$"),
        ("Title|a,b,v|p,x,1", "skiprows.$"),
        ("Title;;|a;b;v|p;x;1", "skiprows, and pass sep=';'"),
        ("a, b, v|p,x,1", "' b' is close"),
        ("a,b,v|p,x,1|Total,,1", "row of totals"),
    ],
)
def test_advice_fits_the_fault(text, advice):
    with pytest.raises(ValueError, match=advice):
        from_long(read(text), ["a", "b"], "v")


@pytest.mark.parametrize(
    "labels",
    [
        ("Lyon", "Lyon."),
        ("St. Malo", "St Malo"),
        ("Orléans", "Orleans"),
        ("a  b", "a-b"),
        ("x", "Total"),
    ],
)
def test_a_suspect_label_warns(labels):
    with pytest.warns(UserWarning, match=repr(labels[1])) as caught:
        labels_of(labels)
    assert caught[0].filename == __file__


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "labels",
    [
        ("A+", "A-", "A"),
        ("1.5", "15", "1 5"),
        ("lag -1", "lag 1"),
        ("<5", ">5"),
        ("Total fat", "Salt"),
    ],
)
def test_labels_that_differ_in_meaning_pass(labels):
    assert sorted(labels_of(labels)) == sorted(labels)


def test_a_slice_that_sums_the_others_warns_whatever_its_name():
    wide = pd.DataFrame(np.random.default_rng(0).random((5, 3)), columns=["EU", "US", "Asia"])
    long = wide.assign(World=wide.sum(axis=1)).melt(ignore_index=False).rename_axis("year")
    with pytest.warns(UserWarning, match="'World' in column 'variable' looks like a total"):
        from_long(long, ["year", "variable"], "value")


@pytest.mark.parametrize(
    "names",
    ["Jan Feb Apr Sept Dec", "MONDAY TUESDAY FRIDAY", "Mo Di Mi Do Fr", "janv. févr. août"],
)
def test_months_and_weekdays_sort_by_the_calendar(names):
    assert labels_of(names.split()[::-1]) == names.split()


def test_index_levels_count_as_columns():
    frame = read("a,b,v|q,y,1|p,x,2")
    for index in ("a", ["b", "a"]):
        assert_array_equal(from_long(frame.set_index(index), ["a", "b"], "v"), [[2, nan], [nan, 1]])


def test_an_undirected_edge_list_is_told_to_mirror_its_pairs():
    edges = pd.DataFrame([(a, b, a + b) for a in range(6) for b in range(a)], columns=list("abv"))
    X = from_long(edges, ["a", "b"], "v", network=("a", "b"))
    for array in (X, X.to_numpy()):
        with pytest.warns(UserWarning, match="undirected, mirror the pairs"):
            HOOITucker(1).fit(array)
    with pytest.warns(UserWarning, match="each reverse is 0. If the network is undirected"):
        from_long(edges, ["a", "b"], network=("a", "b"))


def test_every_table_library_gives_the_same_array():
    frame = pd.DataFrame(
        {
            "when": pd.to_datetime(["2024-02-01", "2024-01-01"])
            .as_unit("us")
            .tz_localize("Asia/Tokyo"),
            "day": [datetime.date(2024, 3, 1), datetime.date(2024, 1, 1)],
            "size": pd.Categorical(["S", "L"], ["S", "M", "L"], ordered=True),
            "id": [2**60 + 1, 2**60],
            "site": ["b", "a"],
            "v": pd.Categorical(["low", "high"], ["low", "mid", "high"], ordered=True),
        }
    )
    axes, arrow = list(frame)[:-1], pa.Table.from_pandas(frame)
    enums = {name: pl.Enum(list(frame[name].cat.categories)) for name in ("size", "v")}
    polars = pl.from_pandas(frame).cast(enums)
    for table in (arrow, arrow.to_pandas(types_mapper=pd.ArrowDtype), polars, polars.lazy()):
        xr.testing.assert_identical(from_long(table, axes, "v"), from_long(frame, axes, "v"))


@pytest.mark.filterwarnings("error")
def test_a_variable_merely_called_total_passes():
    wide = pd.DataFrame(np.random.default_rng(0).random((30, 5)), columns=[*"abcd", "Total"])
    from_long(wide.melt(ignore_index=False).rename_axis("who"), ["who", "variable"], "value")
    wide["Total"] = wide[list("abcd")].mean(axis=1)
    with pytest.raises(UserWarning, match="'Total'"):
        from_long(wide.melt(ignore_index=False).rename_axis("who"), ["who", "variable"], "value")
