import numpy as np
import pytest

from flower_cp.tables import read_table

COUNTED = {"column": "a", "count_column": "n"}


def counted(counts):
    return "a\tn\n" + "".join(f"x\t{count}\n" for count in counts.split("|"))


@pytest.mark.parametrize(
    ("counts", "thousands", "total"),
    [
        ("3|0|007", None, 10),
        ("1,234|5", None, 1239),
        ("1 234|1\xa0000|1\u202f000|1'000", None, 4234),
        ("1,00,000", None, 100_000),
        ("1.000|1.000.000", None, 1_001_000),
        ("1.000|12.0|1e3|1.5E+2", None, 1163),
        ("1.000,00|2,0", None, 1002),
        ("1.000", ".", 1000),
        ("1.000", ",", 1),
    ],
)
def test_counts(counts, thousands, total, write):
    table = read_table(write(counted(counts)), **COUNTED, thousands=thousands)
    assert len(table.users()[0]) == total


@pytest.mark.parametrize(
    ("counts", "expected"),
    [
        ("1.000|5", "--thousands ."),
        ("1|-1", "'-1' in data row 2"),
        ("1.5", "whole number"),
        ("1,5", "whole number"),
        ("NaN", "whole number"),
        ("1|", "data row 2 is empty in --count-column"),
        ("1e999", "100,000,000"),
        ("9" * 5000, "100,000,000"),
        ("60000000|60000000", "100,000,000 users"),
    ],
    ids=lambda text: text[:20],
)
def test_bad_counts(counts, expected, write, refusal):
    assert expected in refusal(write(counted(counts)), **COUNTED)


def ids_of(path):
    return read_table(path, column="u", user_column="u").users()


def test_ids_depend_only_on_the_text(write):
    def by_name(path):
        users, ids = ids_of(path)
        return {users.values[c]: int(i) for c, i in zip(users.codes, ids, strict=True)}

    first = by_name(write("u\n7\né\na rather longer identifier\n007\n"))
    second = by_name(write('{"u":"x"}\n{"u":"e\\u0301"}\n{"u":7}\n', "b.jsonl"))
    assert (first["7"], first["é"]) == (second["7"], second["é"])
    assert first["7"] == 0x5B8B096863C60209
    assert first["a rather longer identifier"] == 0x3846511755210B6F


def test_similar_ids_stay_apart(write):
    names = [f"{a:08}{b:08}" for a in range(300) for b in range(300)]
    names += ["x" * length for length in range(1, 50)]
    _, ids = ids_of(write("u\n" + "\n".join(names)))
    assert ids.dtype == np.uint64
    assert len(set(ids.tolist())) == len(names)


@pytest.mark.parametrize(
    ("options", "shares"),
    [({}, [0.25, 0.5, 0.25]), ({"count_column": "n"}, [0.6, 0.4, 0.0])],
)
def test_a_user_reports_one_of_their_rows(options, shares, write):
    users = 4000
    rows = [("", 6), ("x", 1), ("y", 0), ("x", 3)]
    text = "".join(f"{a},{n},{user}\n" for a, n in rows for user in range(users))
    table = read_table(write("a,n,u\n" + text), column="a", user_column="u", **options)
    drawn, ids = table.users()
    assert len(drawn) == len(set(ids.tolist())) == users
    found = np.bincount(drawn.codes + 1, minlength=3) / users
    assert found == pytest.approx(shares, abs=0.03)
    again, _ = table.users()
    assert np.array_equal(drawn.codes, again.codes)


def test_a_user_keeps_their_id_across_periods(write):
    path = write("a,u,t,n\nx,ann,1,1\ny,ann,2,1\ny,ann,2,5\nx,bob,2,0\nx,bob,3,0\n")
    table = read_table(path, **COUNTED, user_column="u", time_column="t")
    (one, first), (two, second) = table.users("1"), table.users("2")
    assert (one.codes.tolist(), two.codes.tolist()) == ([0], [1])
    assert first.tolist() == second.tolist()
    assert len(table.users("3")[0]) == 0


def test_an_empty_user_id_is_refused(write, refusal):
    message = refusal(write("a,u\nx,1\ny, \n"), column="a", user_column="u")
    assert "data row 2 is empty in --user-column 'u'" in message


def test_no_ids_without_a_user_column(write):
    assert read_table(write("a\nx\n")).users()[1] is None
