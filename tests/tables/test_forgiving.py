"""On a node, no one user's item may cause a refusal or change the count of users."""

import csv
import io
import json

import pytest

from flower_cp.errors import InputError
from flower_cp.tables.config import read_configured

ODD_TEXT = ["", " ", "\xa0", "x;code", "a,b", 'say "hi"', "two\nlines", "x" * 5000]


def held(path, **config):
    table = read_configured({"data": str(path), "encoding": "utf-8"} | config)
    users, _ = table.users()
    return [users.values[code] if code >= 0 else None for code in users.codes]


@pytest.mark.parametrize("others", [0, 3])
@pytest.mark.parametrize("item", ODD_TEXT, ids=lambda item: ascii(item[:9]))
def test_any_text_in_a_one_column_csv_is_one_user(write, item, others):
    text = io.StringIO()
    csv.writer(text).writerows([["code"], [item], *[["a"]] * others])
    assert held(write(text.getvalue()), column="code")[1:] == ["a"] * others
    assert len(held(write(text.getvalue()), column="code")) == others + 1


@pytest.mark.parametrize(
    "item", ["ab\ud83d", ["a"], {"a": 1}, None, float("nan")], ids=ascii
)
def test_an_unusable_json_value_leaves_the_others_as_they_were(write, item):
    rows = [
        '{"code": 1.50}',
        '{"code": true}',
        json.dumps({"code": item}),
        '{"code": "a"}',
    ]
    assert held(write("\n".join(rows), "a.jsonl"), column="code") == [
        "1.50",
        "true",
        None,
        "a",
    ]


def test_a_device_whose_row_lacks_the_key_has_a_user_with_no_item(write):
    assert held(write('{"id": 1}', "a.jsonl"), column="code") == [None]


def test_an_invalid_byte_spoils_only_its_own_item(write):
    assert held(write(b"id,code\n1,\xc3\xa9\n2,\xff\n"), column="code") == [
        "é",
        "\ufffd",
    ]


@pytest.mark.parametrize(
    "item", ["BZh91AY", "PK\x03\x04", "PAR1\x15", '{"a": 1}', " ", "sep=;"]
)
def test_a_list_may_start_with_anything(write, item):
    assert held(write(f"{item}\nb\n", "a.txt")) == [item.strip() or None, "b"]


def test_a_misspelt_user_column_does_not_make_every_row_a_user(write):
    path = write("who,code\n" + "ann,a\n" * 50)
    assert held(path, column="code", user_column="who") == ["a"]
    with pytest.raises(InputError, match="write 'user-column'"):
        held(path, **{"column": "code", "user-colum": "who"})


def test_the_same_rows_in_any_order_give_each_user_the_same_item(write):
    rows = [f"u{user},{code}\n" for user in range(200) for code in "abc"]
    config = {"column": "code", "user-column": "who"}
    forward = held(write("who,code\n" + "".join(rows)), **config)
    assert forward == held(write("who,code\n" + "".join(reversed(rows))), **config)
    assert set(forward) == set("abc")
