"""Two simple ways to page, for `failures` to score.

    python -m benchmarks.simple_pagers NAME FILE...

limits  what many plants do: alarms at the past's mean +- 4 standard deviations, held for 3 rows
band    no Kalman filter: a series pages when its running median leaves its usual band by more than
        the band's width, its resolution and its noise. Its numbers were tuned on the same failures.

Both use only the past. After a page, they page again once every series has been back for 60 rows.
"""

import json
import sys

import numpy as np
import pandas as pd

BACK_SCORE, BACK_ROWS = 0.5, 60


def limits(table: pd.DataFrame, days: np.ndarray) -> np.ndarray:
    past = table.shift(3).rolling(3000, min_periods=30)
    return ((table - past.mean()).abs() / (4 * past.std())).rolling(3).min().to_numpy()


def band(table: pd.DataFrame, days: np.ndarray) -> np.ndarray:
    rows, moves, worst = np.arange(len(table)), table.diff().abs(), np.zeros(table.shape)
    past = np.maximum(rows * 2 // 3, rows - 2000)  # a fault may have begun in the newest rows
    resolution = moves.replace(0, np.nan).cummin().ffill().fillna(0).to_numpy()[past]
    noise = moves.expanding(10).mean().to_numpy()[past]
    for window in (5, 25):
        level = table.rolling(window).median()
        history = level.rolling(20000, min_periods=15)
        low, high = (history.quantile(share).to_numpy()[past] for share in (0.03, 0.97))
        width = 1.2 * (1 + 20 / (past[:, None] + 1)) * (high - low)
        drift = 0.003 * np.abs(high + low) / 2 * np.exp(-days[:, None] / 10)
        margin = width + 1.5 * resolution + 3 * noise / window**0.5 + drift
        worst = np.fmax(worst, np.fmax(level.to_numpy() - high, low - level.to_numpy()) / margin)
    return worst


def print_pages(name: str, path: str) -> None:
    table = pd.read_csv(path, index_col=0)
    times = pd.to_datetime(table.index)
    days = (times - times[0]).total_seconds().to_numpy() / 86400
    method = {"limits": limits, "band": band}[name]
    scores = np.nan_to_num(method(table.reset_index(drop=True).ffill(), days))
    worst = scores.max(axis=1)
    is_quiet = pd.Series(worst > BACK_SCORE).rolling(BACK_ROWS, min_periods=1).max() == 0
    episodes, outside = is_quiet.cumsum().to_numpy(), np.flatnonzero(worst > 1)
    for row in outside[np.diff(episodes[outside], prepend=-1) > 0].tolist():
        series = table.columns[scores[row].argmax()]
        page = {"file": path, "series": series, "detected_index": row, "incident": f"i{row}"}
        print(json.dumps(page))


if __name__ == "__main__":
    np.seterr(all="ignore")
    for file in sys.argv[2:]:
        print_pages(sys.argv[1], file)
