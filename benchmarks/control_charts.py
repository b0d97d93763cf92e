"""Two textbook control charts, for `plants` to score.

    python -m benchmarks.control_charts NAME FILE...

limits     high and low alarms at the past's mean +- 4 standard deviations, held for 3 rows
hotelling  Hotelling's T2, refitted on the past, alarming at 1.6 times the past's largest

Both are causal, and see at most the last 3,000 rows.
"""

import json
import sys

import numpy as np
import pandas as pd

PAST, HELD, REFIT_EVERY = 3000, 3, 100
REARM_AFTER, INCIDENT_GAP = 100, 160  # quiet rows, of one tag and of the plant


def limits(tags: pd.DataFrame) -> pd.DataFrame:
    past = tags.shift(HELD).rolling(PAST, min_periods=200)
    return ((tags - past.mean()).abs() > 4 * past.std()).rolling(HELD).sum() == HELD


def hotelling(tags: pd.DataFrame) -> pd.DataFrame:
    """The alarm is raised on the tag that contributes most."""
    shares, values = pd.DataFrame(np.nan, tags.index, tags.columns), tags.to_numpy()
    for start in range(300, len(tags), REFIT_EVERY):
        past, rows = values[max(start - PAST, 0) : start - 50], slice(start, start + REFIT_EVERY)
        mean, spread = past.mean(axis=0), past.std(axis=0) + 1e-12
        old, new = (past - mean) / spread, (values[rows] - mean) / spread
        precision = np.linalg.inv(old.T @ old / len(old) + 1e-3 * np.eye(tags.shape[1]))
        shares.iloc[rows] = new * (new @ precision)
    t2 = shares.sum(axis=1, min_count=1).rolling(HELD).min()
    is_over = t2 > 1.6 * t2.shift(20).rolling(PAST, min_periods=100).max()
    return shares.eq(shares.max(axis=1), axis=0) & is_over.to_numpy()[:, None]


def beginnings(alarms, quiet: int):
    return alarms & ~(alarms.shift(1).astype(float).rolling(quiet, min_periods=1).max() > 0)


if __name__ == "__main__":
    chart = {"limits": limits, "hotelling": hotelling}[sys.argv[1]]
    for path in sys.argv[2:]:
        alarms = chart(pd.read_csv(path, index_col=0).reset_index(drop=True))
        incidents = beginnings(alarms.any(axis=1), INCIDENT_GAP).cumsum()
        for row, tag in np.argwhere(beginnings(alarms, REARM_AFTER).to_numpy()).tolist():
            found = {"onset_index": row, "detected_index": row, "incident": f"i{incidents[row]}"}
            print(
                json.dumps({"file": path, "series": alarms.columns[tag], "kind": "step", **found})
            )
