"""Remote write, read by a compiled scanner. `remote_write.decode` is its definition.

It takes series that are labels and then samples, as Prometheus writes them, and leaves to that any
body that has a fault, an exemplar or a native histogram.
"""

import sys

import numpy as np
from google.protobuf import message

from app.ingest.key_template import KeyTemplate
from app.ingest.parsed import Parsed
from app.ingest.prometheus import remote_write
from app.ingest.prometheus.remote_write import DecodedWrite
from app.ingest.series_key_cache import CacheEntry, FallbackRequired, SeriesKeyCache
from models.arrays import Bytes, Ints
from models.jit.compiler import checked_kernel
from store.clock import LATEST
from store.queue.batch import Batch
from store.queue.key_list import SeriesKeyList
from store.string_interner import ByteStrings

# Protobuf's tags: a field's number, and how it is encoded.
_SERIES, _METADATA, _LABEL, _SAMPLE, _VALUE, _TIME = 0x0A, 0x1A, 0x0A, 0x12, 0x09, 0x10
_MIN_SAMPLE_BYTES = 4  # bytes, of one with a time
_UNSUPPORTED = -1


@checked_kernel
def _read_varint(raw: Bytes, at: int, end: int, longest: int) -> tuple[int, int]:
    """The number, or _ODD; and where it ends."""
    number = 0
    for i in range(min(longest, end - at)):
        number |= np.int64(raw[at + i] & 127) << 7 * i  # type: ignore[assignment]
        if raw[at + i] < 128:
            return number, at + i + 1
    return _UNSUPPORTED, end


@checked_kernel
def _field_span(raw: Bytes, at: int, end: int) -> tuple[int, int]:
    """Where those of the field at `at` begin and end. The end is _ODD if they overrun."""
    size, start = _read_varint(raw, at + 1, end, 4)
    return start, start + size if 0 <= size <= end - start else _UNSUPPORTED


@checked_kernel
def _read_sample(raw: Bytes, at: int, end: int) -> tuple[int, int]:
    """The bits of its value, and its time or _ODD. A value of 0 is left out."""
    bits = time = 0
    if end - at >= 9 and raw[at] == _VALUE:
        for i in range(8):
            bits |= np.int64(raw[at + 1 + i]) << 8 * i  # type: ignore[assignment]
        at += 9
    if at < end and raw[at] == _TIME:
        time, at = _read_varint(raw, at + 1, end, 8)
    return bits, time if at == end else _UNSUPPORTED


@checked_kernel
def _scan(raw: Bytes, found: Ints) -> tuple[int, bool]:
    """Fill a row for each sample: its series' place, its labels' span, its bits and its time.

    Return how many there are, or _ODD; and whether there is metadata.
    """
    at, count, place, has_metadata = 0, 0, 0, False
    while at < len(raw):
        tag = raw[at]
        start, end = _field_span(raw, at, len(raw))
        if end == _UNSUPPORTED or (tag != _SERIES and tag != _METADATA):
            return _UNSUPPORTED, False
        if tag == _METADATA:
            at, has_metadata = end, True
            continue
        at = start
        while 0 <= at < end and raw[at] == _LABEL:
            at = _field_span(raw, at, end)[1]
        if not start < at < end:
            return _UNSUPPORTED, False
        labels_end = at
        while at < end:
            tag = raw[at]
            first, at = _field_span(raw, at, end)
            bits, time = _read_sample(raw, first, at)
            if tag != _SAMPLE or time == _UNSUPPORTED or count == len(found):
                return _UNSUPPORTED, False
            found[count, 0], found[count, 1], found[count, 2] = place, start, labels_end
            found[count, 3], found[count, 4] = bits, time
            count += 1
        place += 1
    return count, has_metadata


class CompiledRemoteWriteDecoder:
    def __init__(self, template: KeyTemplate) -> None:
        self._template, self._key_cache = template, SeriesKeyCache()

    def decode(self, body: bytes, max_bytes: int, max_rows: int) -> DecodedWrite:
        try:
            return self.decode_without_fallback(body, max_bytes, max_rows)
        except FallbackRequired:
            return remote_write.decode(body, self._template, max_bytes, max_rows)

    def decode_without_fallback(self, body: bytes, max_bytes: int, max_rows: int) -> DecodedWrite:
        data = remote_write.decompress(body, max_bytes)
        raw = np.frombuffer(data, np.uint8)
        found = np.empty((min(max_rows, len(raw) // _MIN_SAMPLE_BYTES), 5), np.int64)
        count, has_metadata = _scan(raw, found)
        rows, starts, ends, bits, times = found[: max(count, 0)].T.copy()
        if count <= 0 or times.max() > LATEST // 1000:
            raise FallbackRequired
        keys, names = self._key_cache.lookup(ByteStrings(raw, starts, ends), self._resolve_labels)
        metadata = remote_write.parse_message(data, "Envelope").metadata if has_metadata else ()
        parsed = Parsed(Batch(*SeriesKeyList.of(keys), 1000 * times, bits.view(np.float64)), rows)
        return remote_write.finish_decoding(parsed, dict(zip(keys, names, strict=True)), metadata)

    def _resolve_labels(self, new: list[bytes]) -> list[CacheEntry]:
        found, read = [], remote_write.message_class("TimeSeries").FromString
        for labels in new:
            try:
                identity = remote_write.identify(read(labels), self._template)
            except message.DecodeError:
                raise FallbackRequired from None
            if not identity:
                raise FallbackRequired
            found.append((identity[0], sys.intern(identity[1])))
        return found
