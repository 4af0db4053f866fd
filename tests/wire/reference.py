"""docs/protocol.md in plain Python, sharing nothing with the package."""

import hashlib
import math
import re
import struct
import unicodedata
from fractions import Fraction
from types import SimpleNamespace

ONE_BIT, SYMMETRIC, RECURSIVE, MULTI_BIT, ONE_BIT_HR, HR = range(1, 7)
INTEGERS, VOCABULARY, HASHED_TEXT, LENGTHS, PREFIXES, HASHED_KEYS = range(1, 7)
POLYNOMIALS = """3 7 B 13 25 43 83 11D 211 409 805 1053 201B 4443 8003 1100B 20009 40081
80027 100009 200005 400003 800021 1000087 2000009 4000047""".split()  # noqa: SIM905

# Fields in order of number. "Q" and "d" take eight bytes; the default type is uint32.
SCHEMA = {
    "Mechanism": "name domain_size epsilon:d seed:Q groups bucket_bits matrix bands",
    "Domain": "kind fingerprint:bytes max_bytes ids:bool growing",
    "Entries": "version lengths:bytes data:bytes",
    "Turn": "period rotation start stop memoized:bool",
    "Query": "version collection:bytes step mechanism:Mechanism domain:Domain "
    "turn:Turn max_users first_group",
    "Reply": "version refusal collection:bytes step token:bytes users first_group "
    "symbols:bytes",
    "Sketch": "version mechanism:Mechanism count_bytes counts:bytes",
}


class InvalidError(Exception):
    pass


def need(condition):
    if not condition:
        raise InvalidError


def little(data):
    return int.from_bytes(data, "little")


def varint(number):
    if number < 128:
        return bytes([number])
    return bytes([number & 127 | 128]) + varint(number >> 7)


def take_varint(data):
    found = re.match(rb"[\x80-\xff]{0,4}[\x00-\x7f]", data)
    need(found)
    number = sum((byte & 127) << 7 * i for i, byte in enumerate(found[0]))
    need(varint(number) == found[0] and number < 2**32)
    return number, data[found.end() :]


def layout(kind):
    for number, field in enumerate(SCHEMA[kind].split(), 1):
        name, _, form = field.partition(":")
        wire_type = {"": 0, "bool": 0, "Q": 1, "d": 1}.get(form, 2)
        yield name, form, wire_type, bytes([number << 3 | wire_type])


def write(kind, fields):
    data = b""
    for name, form, wire_type, tag in layout(kind):
        if not (value := fields.get(name)):
            continue
        if wire_type == 0:
            data += tag + varint(value)
        elif wire_type == 1:
            data += tag + struct.pack("<" + form, value)
        else:
            body = write(form, value) if form in SCHEMA else value
            data += tag + varint(len(body)) + body
    return data


def read(kind, data):
    message = SimpleNamespace()
    for name, form, wire_type, tag in layout(kind):
        value = b"" if wire_type == 2 else 0
        if data.startswith(tag):
            value, data = (8, data[1:]) if wire_type == 1 else take_varint(data[1:])
            need(value == 1 if form == "bool" else value)
            if wire_type:
                need(len(data) >= value)
                value, data = data[:value], data[value:]
            if wire_type == 1:
                need(any(value))
                (value,) = struct.unpack("<" + form, value)
        setattr(message, name, read(form, value) if form in SCHEMA else value)
    need(not data and getattr(message, "version", 1) == 1)
    return message


def complete_mechanism(m):
    m.d, m.b = max(1, (m.domain_size - 1).bit_length()), m.bucket_bits
    m.symmetric = m.name in (SYMMETRIC, HR)
    m.rows = m.groups // 2 if m.symmetric else m.groups
    need(1 <= m.name <= 6 and m.matrix <= 1)
    need(1 <= m.domain_size <= 2**26 and 0.001 <= m.epsilon <= 32)
    need(1 <= m.b <= (min(m.d, 12) if m.name in (RECURSIVE, MULTI_BIT) else 1))
    need(m.bands <= (0 if m.name == RECURSIVE else 16))
    need(not (m.symmetric and m.groups % 2))
    need(m.rows >= max(1, m.bands) and m.rows * 2**m.b <= 2**23)
    if m.matrix:
        need(m.name in (ONE_BIT, SYMMETRIC) and not m.bands)
        need(m.groups * m.domain_size <= 2**32)
    m.alphabet = m.groups if m.symmetric else 2**m.b
    m.bits = (m.alphabet - 1).bit_length()


def read_entries(data, fingerprint):
    need(data is not None)
    message, entries, at = read("Entries", data), [], 0
    need(len(message.lengths) % 2 == 0)
    for (length,) in struct.iter_unpack("<H", message.lengths):
        entries.append(message.data[at : at + length])
        at += length
    need(at == len(message.data))
    sizes = struct.pack(f"<{len(entries) + 1}I", len(entries), *map(len, entries))
    need(hashlib.sha256(sizes + message.data).digest()[:16] == fingerprint)
    return entries


def check_domain(domain, m, entries):
    kind, size = domain.kind, m.domain_size
    need(1 <= kind <= 6 and m.bands == 8 * (kind in (HASHED_TEXT, HASHED_KEYS)))
    if kind in (VOCABULARY, PREFIXES):
        domain.entries = entries = read_entries(entries, domain.fingerprint)
    else:
        need(entries is None and not domain.fingerprint)
    if kind in (LENGTHS, PREFIXES, HASHED_KEYS):
        need(domain.max_bytes == 8 if domain.ids else 1 <= domain.max_bytes <= 64)
    else:
        need(not domain.max_bytes and not domain.ids)
    need(kind == PREFIXES or not domain.growing)
    if kind == VOCABULARY:
        need(size == len(entries) == len(set(entries)))
        for entry in entries:
            text = unicodedata.normalize("NFC", entry.decode("utf-8", "replace"))
            need(1 <= len(entry) <= 4096 and text.encode() == entry)
    elif kind == PREFIXES:
        domain.prefixes = entries[: domain.growing]
        domain.complete = entries[domain.growing :]
        domain.depth = len(entries[0]) if domain.prefixes else 0
        need(len(domain.prefixes) == domain.growing and all(domain.complete))
        need(all(len(prefix) == domain.depth for prefix in domain.prefixes))
        need(domain.depth % 2 == 0 and domain.depth < domain.max_bytes)
        need(size == domain.growing * 2**17 + len(domain.complete))
    need(kind != HASHED_TEXT or size in [2**bits for bits in range(16, 25)])
    need(kind != LENGTHS or size == (domain.max_bytes + 1) // 2)
    need(kind != HASHED_KEYS or size == 2**16)


def read_query(data, entries=None):
    query = read("Query", data)
    m, turn = query.mechanism, query.turn
    complete_mechanism(m)
    check_domain(query.domain, m, entries)
    need(len(query.collection) == 16 and query.first_group < m.groups)
    need(1 <= query.max_users <= 10**8 and 1 <= turn.rotation <= 10**4)
    need(turn.start < turn.stop <= 2**24)
    if turn.memoized:
        need(m.symmetric and (turn.rotation, turn.start, turn.stop) == (1, 0, 2**24))
    return query


def spelled(text, limit):
    plain = re.fullmatch("0|[1-9][0-9]*", text) and int(text) < limit
    return int(text) if plain else -1


def last_place(entries, key):
    return max((i for i, entry in enumerate(entries) if entry == key), default=-1)


def column(query, item):
    domain = query.domain
    text = unicodedata.normalize("NFC", "" if item is None else str(item))
    key = text.encode()
    if domain.ids:
        number = spelled(text, 2**64)
        key = number.to_bytes(8, "big") if number >= 0 else b""
    elif 0 < domain.max_bytes < len(key):
        key = key[: domain.max_bytes] + b"\xff"
    if not key:
        return -1
    if domain.kind == INTEGERS:
        return spelled(text, query.mechanism.domain_size)
    if domain.kind == VOCABULARY:
        return last_place(domain.entries, key)
    if domain.kind == LENGTHS:
        return (min(len(key), domain.max_bytes) - 1) // 2
    if domain.kind != PREFIXES:
        return little(hashlib.sha256(key).digest()[:8]) >> 1
    if key in domain.complete:
        return domain.growing * 2**17 + last_place(domain.complete, key)
    end = min(domain.depth + 2, domain.max_bytes)
    pair = key[domain.depth : end]
    place = last_place(domain.prefixes, key[: domain.depth])
    if place < 0 or not pair:
        return -1
    pair += b"\xff"
    return place * 2**17 + 2**16 * (len(key) > end) + pair[0] * 256 + pair[1]


def derive(m, label, count):
    message = f"flower-cp/1/{label}/".encode() + struct.pack("<Q", m.seed)
    return struct.unpack(f"<{count}Q", hashlib.shake_128(message).digest(8 * count))


def mix(x):
    x = (x ^ (x >> 30)) * 0xBF58476D1CE4E5B9 % 2**64
    x = (x ^ (x >> 27)) * 0x94D049BB133111EB % 2**64
    return x ^ (x >> 31)


def permute(m, label, w, x):
    k = derive(m, label, 6)
    for i in 0, 2, 4:
        x = (x + k[i]) * (k[i + 1] | 1) % 2**w
        x ^= x >> (w + 1) // 2
    return x


def bucket(m, column, row):
    if m.matrix:
        counter = column * 2**32 + row // 64
        key = derive(m, "rademacher", 1)[0]
        return mix((counter * 0x9E3779B97F4A7C15 + key) % 2**64) >> row % 64 & 1
    if m.bands:
        position = mix(column ^ derive(m, "bands", m.bands)[row % m.bands]) >> 64 - m.d
    else:
        position = permute(m, "columns", m.d, column)
    recursive = m.name == RECURSIVE
    w = m.d - m.b + 1 if recursive else m.d
    period = min(m.rows, 2**w if recursive else max(2**m.d, 16))
    slot = row % period
    masks = [permute(m, "rows", w, slot % (2**w - 1) + 1) ^ permute(m, "rows", w, 0)]
    if slot == period - 1 and period >= min(16, 2**w):
        masks = [0]
    for t in range(1, m.b):
        carry = int(POLYNOMIALS[m.d - 1], 16) if masks[-1] >> m.d - 1 else 0
        masks.append(2 ** (w + t - 1) if recursive else masks[-1] << 1 ^ carry)
    return sum((mask & position).bit_count() % 2 << t for t, mask in enumerate(masks))


def threshold(epsilon, b):
    excess = Fraction(math.expm1(epsilon)) * (1 - Fraction(1, 2**48))
    return math.floor(2**52 * excess / (excess + 2**b))


def answer(epsilon, b, true_bucket, word):
    keeps = true_bucket is not None and word >> 12 < threshold(epsilon, b)
    return true_bucket if keeps else word % 2**b


def write_reply(query, token, first_group, symbols):
    bits = query.mechanism.bits
    packed = sum(symbol << i * bits for i, symbol in enumerate(symbols))
    fields = {
        "version": 1,
        "collection": query.collection,
        "step": query.step,
        "token": token,
        "users": len(symbols),
        "first_group": first_group,
        "symbols": packed.to_bytes((len(symbols) * bits + 7) // 8, "little"),
    }
    return write("Reply", fields)


def read_reply(query, data):
    reply, m = read("Reply", data), query.mechanism
    if reply.refusal:
        need(reply.refusal <= 15 and len(data) == 4)
        return reply
    need((reply.collection, reply.step) == (query.collection, query.step))
    need(len(reply.token) == 8 and reply.first_group < m.groups)
    need(reply.users <= query.max_users)
    need(len(reply.symbols) == (reply.users * m.bits + 7) // 8)
    packed = little(reply.symbols)
    need(packed >> reply.users * m.bits == 0)
    reply.symbols = [(packed >> i * m.bits) % 2**m.bits for i in range(reply.users)]
    need(all(symbol < m.alphabet for symbol in reply.symbols))
    return reply


def tally(m, reply):
    counts = [0] * (m.rows * 2**m.b)
    for i, symbol in enumerate(reply.symbols):
        row = (reply.first_group + i) % m.groups
        said, row = divmod(symbol, m.rows) if m.symmetric else (symbol, row)
        counts[row * 2**m.b + said] += 1
    return counts


def read_sketch(data):
    sketch = read("Sketch", data)
    m, width, table = sketch.mechanism, sketch.count_bytes, sketch.counts
    complete_mechanism(m)
    need(width in (1, 2, 4, 8) and len(table) == m.rows * 2**m.b * width)
    sketch.counts = [little(table[i : i + width]) for i in range(0, len(table), width)]
    need(sum(sketch.counts) <= 2**53)
    need(width == 1 or max(sketch.counts) >= 2 ** (4 * width))
    return sketch
