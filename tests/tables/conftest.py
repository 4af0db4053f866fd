import pytest

from flower_cp.errors import InputError
from flower_cp.tables import read_table


@pytest.fixture
def write(tmp_path):
    """Write text or bytes to a file, and return its path."""

    def write(content, name="data.csv"):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


@pytest.fixture
def items():
    """Read a file, and return each user's item or None."""

    def items(path, **options):
        users, _ = read_table(path, **options).users()
        return [users.values[code] if code >= 0 else None for code in users.codes]

    return items


@pytest.fixture
def refusal():
    """Read a bad file, and return the message, which must be one harmless line."""

    def refusal(path, **options):
        with pytest.raises(InputError) as caught:
            read_table(path, **options)
        assert str(caught.value).isprintable()
        return str(caught.value)

    return refusal
