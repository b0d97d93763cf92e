"""What is needed to read the checkpoints of earlier releases.

Release 0.1 wrote format 1: a format byte, then a head and one filter as raw bytes. Its Kalman
filters and cycles are copied field by field. It had no history, so a worker prefers to let a
self-tuning filter learn again from the stored observations.
"""

from collections.abc import Sequence

import numpy as np

from models.arrays import Records

# Each field's current name and its size in bytes, in order. Names that begin with _ are skipped.
_HEAD = """
    last_time 8 last_reading_time 8 last_reading 8 cadence 8 seen 4
    has_last_reading 4 _alerts 223"""
_SELF_TUNING = """
    origin 8 unit 8 last_value 8 last_move 8 resolution 8 dof 4 transient_rate 4 persistence 4
    transient_scale 4 hazard 4 recent_changes 4 scatter 4 _slop 4 mean_move 4 mean_adjusted_move 4
    last_season 4 age 4 best_baseline 1 active_cycle 1 off_scale_rows 1 quiet_rows 1 varying_rows 1
    baselines 1050 hypotheses 1620 noise_odds 16 cycles 276 search 42 explanations 405 _habits 96
    bins 4320"""
_CLASSIC = """
    level 32 slope 32 p00 32 p01 32 p11 32 probability 32 variance 8 last_value 8 before 8
    before_slope 8 age 8"""


def _fields(layout: str) -> list[tuple[str, int]]:
    words = layout.split()
    return list(zip(words[::2], map(int, words[1::2]), strict=True))


_BY_LENGTH = {
    1 + sum(size for _, size in _fields(f"{_HEAD} {model}")): model
    for model in (_SELF_TUNING, _CLASSIC)
}


def is_format_1(body: bytes) -> bool:
    return body[0] == 1 and len(body) in _BY_LENGTH


def unpack_format_1(body: bytes, parts: Sequence[Records]) -> None:
    """Fill a head and a filter that have been cleared."""
    head, model, offset = parts[0], parts[1], 1
    for part, layout in ((head, _HEAD), (model, _BY_LENGTH[len(body)])):
        for name, size in _fields(layout):
            if not name.startswith("_"):
                field = part[name]
                field[:] = np.frombuffer(body[offset : offset + size], field.dtype).reshape(
                    field.shape
                )
            offset += size
    head["now"], head["value"] = head["last_time"], model["last_value"]
    if _BY_LENGTH[len(body)] is _CLASSIC:
        head["level"] = (model["level"] * model["probability"]).sum()
    else:
        head["level"] = (
            model["origin"] + model["unit"] * model["baselines"]["level"][0, model["best_baseline"]]
        )


# Release 0.3.0 included names and docstrings in its layout ids. While a layout is unchanged, its id
# from that release is still written and accepted. Each entry is "digest of the layout=released id".
# They are for the self-tuning filter, the classic filter, and relation groups of 2 to 56 series.
_RELEASED_LAYOUT_IDS = """
    a9729362eb1cd92a=527fe5807ca1d4e2  3b87ed4a2188113d=3d50c0d48a369de6
    7bb88e30a6db8f39=290ae5afbdd6a80f  dfad69ef46cf440a=d5f68a3a51e7047d
    8e90f1d994aa1528=4baa8552c3937ab9  920f74aacde43310=15990902a8f67d2b
    9ef64f92ea4ecae6=1e0f63933d549722  0423bfd17211059c=7909bb9d2d36d254
    5b1c50d7956438dc=e396d9df24cbae5e  67b692f5441fb6e9=ca6f37d1376c5c52
    ca4775d411e8a6f9=31e351e13e38ffd0  94675192fef7d52b=b248aeaa39412016
    188f3bac9c5cceb9=65f990fb196c72d0  0c86502506575699=22034e193d955c0d
    848eca85c74d611f=31e570d46c612029  2141562839fe55c7=8d72fb1057d5c5c7
    4016341fffae4767=bf3492d24a89dc67  d6e4ff869b0d55b8=97917f8b9edc16b8
    3a722220a8f6a160=e38a2aac5274c9da  c9e8e69a3bed878e=9f65d380de29ebb5
    dc187a50f5e9f358=f57544a49527d8fb  a744bf85407d2e3f=a13fc96dddfea69e
    6e0c21cff8e498c5=07baf20c2e13dffc  028d2fdcf6c42d68=8aa2ea7fa78a7593
    84e1179e7dfff79c=f48f10d07a9190a2  170a642a767a3a25=5f1f7730f6275d25
    41f4a0b0ffb07dc2=1e34a3f3047ac7c0  0fb66a70fd77454e=1d2618eaf1e47487
    448b697e47710505=2c7d065ef7caa974  452a8540d8e6edd6=45d9df48444ee03a
    feed2f74b9cebdb7=3dd10c500ff43433  b69b91cc6b63ae3a=5776e2d30baadd15
    e184176df46e3f7a=fc1da636ad062b98  c823471b636c8c45=51f2baee59e6a0f5
    551c3dae19f32dd3=3219798e4f7a0223  0a607163a15c40c5=1cf6572026679ae2
    1f2cf0409a50fa1d=c31a8f9c461541a9  442d5c4cb23d1183=417dc2711195bc53
    5a4913a51067bec3=1e558e1e25508ab3  473aec09f12e7b74=f18bd8c61fc50da8
    5c2f36a12e264128=bc37255e5afd0c36  ed425ec9760d4d57=f10237cf1a4f9ad8
    4531d80ef766dfca=0f5f1b0dbedd5fd8  68c6bbf05c37f041=fa201accbe8f755e
    ba6ed7912df65f12=87eb2ab7458cd8cd  04d654f865901721=db41bc863b465cae
    882df9d7cff84711=0838741224a265fb  192752c9d5bde012=5bf6f9a510830f5d
    b888c5caaca52e46=c049a2bf60083ba2  25afcce4a5a7a201=0748ea4d08d19734
    f81cde5e7c93b376=dbfac8436a4a3a82  5e687a0210687b3e=7994fe095d897bd9
    6af8f19830656d8b=30c3008fe7308711  246ccd6458da2bca=34f352b010bedc8b
    c2108ff54fc4cc9d=64d03203faeeb4e1  04c9aa54e72d6abd=16f42a3c19872b9f
    79770a1e90de0eac=f2c0b14942c726b5"""
RELEASED_LAYOUT_IDS = {entry[:16]: entry[17:] for entry in _RELEASED_LAYOUT_IDS.split()}
