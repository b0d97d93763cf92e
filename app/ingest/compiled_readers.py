"""The compiled ways through ingest, once they are loaded.

Loading takes a second and 100 MB, and a first start must compile. So it begins with the first
large request, on a thread, and until it is done the plain ways serve. Both give the same results.
"""

import logging
import threading
from collections.abc import Callable

from app.ingest.influx import line_protocol
from app.ingest.key_template import KeyTemplate
from app.ingest.parsed import Parsed
from app.ingest.prometheus import remote_write
from store.queue import partitioning
from store.queue.batch import Entry
from store.settings.config import Config

log = logging.getLogger(__name__)

MIN_SERIES_FOR_COMPILED = 64  # series in a request


class CompiledReaders:
    def __init__(self, config: Config) -> None:
        self.influx_keys = KeyTemplate(
            "ALGEDONIC_INFLUX_KEY", config.influx_key, ("bucket", "measurement", "field")
        )
        self.prometheus_keys = KeyTemplate(
            "ALGEDONIC_PROMETHEUS_KEY", config.prometheus_key, ("name",)
        )
        self._counter_patterns = config.influx_counters
        self._loader = threading.Thread(target=self._try_to_load)
        self.parse_line_protocol: Callable[[bytes, str, str, int, int], tuple[Parsed, set[str]]]
        self.decode_remote_write: Callable[[bytes, int, int], remote_write.DecodedWrite]
        self.parse_line_protocol, self.decode_remote_write = (
            self._parse_line_protocol_in_python,
            self._decode_remote_write_in_python,
        )
        self._partition = partitioning.partition_by_shard

    def _parse_line_protocol_in_python(
        self, body: bytes, bucket: str, precision: str, now: int, most: int
    ) -> tuple[Parsed, set[str]]:
        return line_protocol.parse(
            body, self.influx_keys, bucket, precision, self._counter_patterns, now, most
        )

    def _decode_remote_write_in_python(
        self, body: bytes, most_bytes: int, most: int
    ) -> remote_write.DecodedWrite:
        return remote_write.decode(body, self.prometheus_keys, most_bytes, most)

    def partition_by_shard(self, entry: Entry) -> list[partitioning.ShardPart]:
        """Call it from the event loop."""
        if len(entry.batch.keys) < MIN_SERIES_FOR_COMPILED:
            return partitioning.partition_by_shard(entry)
        if not self._loader.ident:
            self._loader.start()
        return self._partition(entry)

    def close(self) -> None:
        if self._loader.ident:
            self._loader.join()

    def _try_to_load(self) -> None:
        try:
            self.load()
        except Exception:
            log.exception("the quick readers did not load; ingest goes on, more slowly")

    def load(self) -> None:
        """Each is run once first, so that no request waits for its kernels."""
        from app.ingest.influx.line_protocol_compiled import CompiledLineProtocolParser
        from app.ingest.prometheus.remote_write_compiled import CompiledRemoteWriteDecoder
        from store.queue import fast_partitioning

        lines, writes = (
            CompiledLineProtocolParser(self.influx_keys, self._counter_patterns),
            CompiledRemoteWriteDecoder(self.prometheus_keys),
        )
        fast_partitioning.partition_by_shard(
            Entry(lines.parse(b"a b=1", "c", "s", 0, 1)[0].batch, 0)
        )
        writes.decode(b"\x00", 1, 1)
        self.parse_line_protocol, self.decode_remote_write, self._partition = (
            lines.parse,
            writes.decode,
            fast_partitioning.partition_by_shard,
        )
