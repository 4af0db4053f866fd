import os
from pathlib import Path

import pytest

MONITOR = "monitor a.csv --column code --time-column day"


@pytest.mark.parametrize(
    ("command", "says"),
    [
        *(
            (f"simulate --epsilon {bad}", "epsilon")
            for bad in (0, -1, "nan", "inf", 1e9, "x")
        ),
        ("simulate --mechanism best", "one-bit, symmetric"),
        ("simulate --nodes 0", "--nodes"),
        ("simulate --nodes 99999999999", "--nodes"),
        ("simulate --rounds 0", "--rounds"),
        ("simulate --rounds 99999999999", "--rounds"),
        ("simulate --seed -1", "seed"),
        ("simulate --max-bits 0", "--max-bits"),
        ("simulate --mechanism symmetric --max-bits 1", "--max-bits"),
        ("simulate --domain-size 100000000", "--domain-size"),
        ("simulate --false-discovery-rate 5", "--false-discovery-rate"),
        ("simulate --colum code", "--column"),
        ("simulate --column code", "give FILE"),
        ("simulate --hashed", "--candidates"),
        ("simulate missing.csv --column code", "missing.csv"),
        ("simulate a.csv", "'code', 'day'"),
        ("simulate a.csv --column max_bits", "'max_bits'"),
        ("simulate a.csv --column kode", "'code', 'day'"),
        ("simulate a.csv --column code --count-column code", "'x'"),
        ("simulate a.csv --column code --candidates a.csv --domain-size 9", "give one"),
        ("simulate a.csv --column code --output a.csv", "overwrite"),
        ("simulate a.csv --column code --report nowhere/a.html", "create its folder"),
        ("simulate header.csv --column code", "no users"),
        ("simulate blank.csv --column code", "No user in the file has an item"),
        ("discover a.csv --column code --max-bytes 65", "--max-bytes"),
        ("discover a.csv --column code --ids", "not 64-bit"),
        ("monitor a.csv --column code", "--time-column"),
        (MONITOR, "--date-order"),
        (f"{MONITOR} --schedule rotating", "--user-column"),
        (f"{MONITOR} --date-order dmy --window 0", "window"),
        (f"{MONITOR} --date-order dmy --threshold 5", "threshold"),
        (f"{MONITOR} --date-order dmy --budget 1", "--budget"),
        (f"{MONITOR} --date-order dmy --state blank.csv", "blank.csv"),
        (f"{MONITOR} --date-order dmy --output out.csv", ".jsonl"),
        ("plan --domain-size 10", "--users"),
        ("plan --domain-size 10 --share 2", "share"),
        ("audit --samples 1", "samples"),
        ("audit --seed -1", "seed"),
        ("ledger missing.db", "missing.db"),
        ("ledger a.csv", "cannot be used"),
        ("report missing.json", "missing.json"),
        ("report a.csv", "not JSON"),
        ("report later.json", "upgrade"),
        ("report damaged.json", "users"),
        ("simulate --output out.xlsx", ".json or .csv"),
        ("simulate a.csv --column code --candidates other.csv", "data's column name"),
        (f"{MONITOR} --ids", "--open-text"),
        ("frobnicate", "--help"),
    ],
)
def test_bad_input_gets_one_line_and_changes_nothing(cli, write, command, says):
    write("a.csv", "code,day", "x,03/04/2024", "y,04/03/2024")
    write("other.csv", "name,note", "x,y")
    write("header.csv", "code,day")
    write("blank.csv", "code,day", ",1")
    write("later.json", '{"version": 2}')
    write("damaged.json", '{"version": 1, "users": "many"}')
    before = {name: Path(name).read_bytes() for name in os.listdir()}
    run = cli(command)
    (line,) = [line for line in run.err.splitlines() if not line.startswith("Note")]
    assert (run.status, run.out) == (2, "")
    assert says in line
    assert {name: Path(name).read_bytes() for name in os.listdir()} == before
