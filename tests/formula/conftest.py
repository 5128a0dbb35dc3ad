import numpy as np
import pandas as pd
import pytest


@pytest.fixture(scope="module")
def table():
    """Six years with gaps, with numbers, categories and a positive column."""
    rng, rows = np.random.default_rng(0), 1500
    data = pd.DataFrame({"unit": np.arange(rows) // 6, "period": 2015 + np.arange(rows) % 6})
    data["x"], data["z"], data["p"] = *rng.normal(size=(2, rows)), rng.lognormal(0, 0.5, rows)
    data["g"], data["h"] = rng.choice(list("abc"), rows), rng.choice(list("uv"), rows)
    data["k"], data["treated"] = rng.integers(1, 4, rows), data.unit % 2
    data["y"] = rng.poisson(np.exp(1 + 0.3 * data.x + rng.normal(0, 0.4, rows // 6)[data.unit]))
    data["sales"] = data.p * (1 + data.y)
    return data.sample(frac=0.95, random_state=0)
