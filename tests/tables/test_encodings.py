import pytest

WESTERN = [
    "café",
    "Müller Straße",
    "informação",
    "¿Qué año?",
    "Ærøskøbing",
    "Hämeenlinna pää",
    "l’œuvre à 5 €",
    "“ÉTÉ” – 20 m², £5",
    "crème brûlée",
    "Citroën-Škoda",
]
OTHER = [
    ("Москва", "cp1251"),
    ("Αθήνα", "cp1253"),
    ("Łódź", "cp1250"),
    ("Gdańsk", "cp1250"),
    ("Dvořák", "cp1250"),
    ("Diyarbakır", "cp1254"),
    ("שלום", "cp1255"),
    ("東京", "cp932"),
    ("北京", "gbk"),
    ("서울", "cp949"),
    ("café", "mac_roman"),
    ("Köln Müller", "cp850"),
]


@pytest.mark.parametrize("text", WESTERN)
def test_western_text_is_read_as_cp1252(text, write, items):
    assert items(write(f"{text}\nb".encode("cp1252"), "list")) == [text, "b"]


@pytest.mark.parametrize(("text", "encoding"), OTHER)
def test_other_code_pages_must_be_named(text, encoding, write, items, refusal):
    path = write(f"a\n{text}\n".encode(encoding))
    assert "--encoding" in refusal(path)
    assert items(path, encoding=encoding) == [text]


@pytest.mark.parametrize("encoding", ["utf-16-le", "utf-16-be"])
@pytest.mark.parametrize("words", [["Москва", "Тверь"], ["上海", "上野", "東京"]])
def test_unmarked_utf16_in_other_scripts(words, encoding, write, items):
    assert items(write("\n".join(words).encode(encoding), "list")) == words


def test_nul_padding_is_not_utf16(write, items):
    assert items(write(b"abc\0\nde\0\0\nfgh\0\n", "list")) == ["abc", "de", "fgh"]


def test_cp1252_that_shows_only_late_in_the_file(write, items):
    path = write((b"x" * 999 + b"\n") * 3000 + b"caf\xe9", "list")
    assert items(path)[-1] == "café"


def test_mixed_encodings_are_refused(write, refusal):
    assert "line 3 " in refusal(write("a\ncafé\n".encode() + b"th\xe9\n"))


def test_a_mark_overrides_the_option(write, items):
    assert items(write("a\né\n".encode("utf-8-sig")), encoding="cp1252") == ["é"]


@pytest.mark.parametrize("encoding", ["klingon", "base64"])
def test_unknown_encoding(encoding, write, refusal):
    assert "is unknown" in refusal(write("a\n"), encoding=encoding)
