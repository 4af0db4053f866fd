"""The sizes past which a file is refused."""

MAX_ITEM_BYTES = 4096
MAX_USERS = 100_000_000
MAX_PERIODS = 100_000
MAX_ROW_BYTES = 16 * 2**20
