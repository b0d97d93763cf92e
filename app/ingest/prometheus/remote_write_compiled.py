"""The fast version of remote_write.py. `remote_write.decode` defines the result.

A compiled scanner reads series that have labels followed by samples, as Prometheus writes them.
Keys come from a `SeriesKeyCache`. A body with an error, an exemplar or a native histogram goes to
the plain decoder.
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

# Protobuf tags. Each combines a field's number and its wire type.
_SERIES, _METADATA, _LABEL, _SAMPLE, _VALUE, _TIME = 0x0A, 0x1A, 0x0A, 0x12, 0x09, 0x10
_MIN_SAMPLE_BYTES = 4  # for a sample that has a time
_UNSUPPORTED = -1


@checked_kernel
def _read_varint(raw: Bytes, at: int, end: int, max_bytes: int) -> tuple[int, int]:
    """Return a varint of at most `max_bytes` bytes, or `_UNSUPPORTED`, and its end."""
    number = 0
    for i in range(min(max_bytes, end - at)):
        number |= np.int64(raw[at + i] & 127) << 7 * i  # type: ignore[assignment]
        if raw[at + i] < 128:
            return number, at + i + 1
    return _UNSUPPORTED, end


@checked_kernel
def _field_span(raw: Bytes, at: int, end: int) -> tuple[int, int]:
    """Return the start and end of a field's contents. The end is `_UNSUPPORTED` if past `end`."""
    size, start = _read_varint(raw, at + 1, end, 4)
    return start, start + size if 0 <= size <= end - start else _UNSUPPORTED


@checked_kernel
def _read_sample(raw: Bytes, at: int, end: int) -> tuple[int, int]:
    """Return the bits of a sample's value, and its time or `_UNSUPPORTED`. Protobuf omits a 0."""
    bits = time = 0
    if end - at >= 9 and raw[at] == _VALUE:
        for i in range(8):
            bits |= np.int64(raw[at + 1 + i]) << 8 * i  # type: ignore[assignment]
        at += 9
    if at < end and raw[at] == _TIME:
        time, at = _read_varint(raw, at + 1, end, 8)
    return bits, time if at == end else _UNSUPPORTED


@checked_kernel
def _scan(raw: Bytes, samples: Ints) -> tuple[int, bool]:
    """Fill a row for each sample: series index, start and end of its labels, value bits, time.

    Return the number of samples, or `_UNSUPPORTED`, and whether the request has metadata.
    """
    at, count, series_index, has_metadata = 0, 0, 0, False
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
            if tag != _SAMPLE or time == _UNSUPPORTED or count == len(samples):
                return _UNSUPPORTED, False
            samples[count, 0], samples[count, 1], samples[count, 2] = (
                series_index,
                start,
                labels_end,
            )
            samples[count, 3], samples[count, 4] = bits, time
            count += 1
        series_index += 1
    return count, has_metadata


class CompiledRemoteWriteDecoder:
    """Gives the same result as `remote_write.decode`."""

    def __init__(self, template: KeyTemplate) -> None:
        self._template, self._key_cache = template, SeriesKeyCache()

    def decode(self, body: bytes, max_bytes: int, max_rows: int) -> DecodedWrite:
        try:
            return self.decode_without_fallback(body, max_bytes, max_rows)
        except FallbackRequired:
            return remote_write.decode(body, self._template, max_bytes, max_rows)

    def decode_without_fallback(self, body: bytes, max_bytes: int, max_rows: int) -> DecodedWrite:
        """Raise `FallbackRequired` if the body needs the plain decoder."""
        data = remote_write.decompress(body, max_bytes)
        raw = np.frombuffer(data, np.uint8)
        samples = np.empty((min(max_rows, len(raw) // _MIN_SAMPLE_BYTES), 5), np.int64)
        count, has_metadata = _scan(raw, samples)
        rows, starts, ends, bits, times = samples[: max(count, 0)].T.copy()
        if count <= 0 or times.max() > LATEST // 1000:
            raise FallbackRequired
        keys, names = self._key_cache.lookup(ByteStrings(raw, starts, ends), self._resolve_labels)
        metadata = remote_write.parse_message(data, "Envelope").metadata if has_metadata else ()
        parsed = Parsed(Batch(*SeriesKeyList.of(keys), 1000 * times, bits.view(np.float64)), rows)
        return remote_write.finish_decoding(parsed, dict(zip(keys, names, strict=True)), metadata)

    def _resolve_labels(self, raw_labels: list[bytes]) -> list[CacheEntry]:
        """Get the key and the metric's name from each series' encoded labels."""
        entries, parse = [], remote_write.message_class("TimeSeries").FromString
        for labels in raw_labels:
            try:
                identity = remote_write.identify(parse(labels), self._template)
            except message.DecodeError:
                raise FallbackRequired from None
            if not identity:
                raise FallbackRequired
            entries.append((identity[0], sys.intern(identity[1])))
        return entries
