"""How version_1.meenvelope and version_1.json were made. They stand for a release: never make them again."""

import json
from pathlib import Path

from meenvelope import MixedEnvelope
from meenvelope.datasets import load_castle

castle = load_castle()
data = castle[castle["sid"] <= 20].copy()
data.loc[::9, "robbery"] = None
formula = "np.log(homicide) + np.log(robbery) + np.log(motor) ~ C(post) + center(poverty) + bs(year, df=3)"
model = MixedEnvelope.from_formula(formula, data, groups="sid", time="year", standardize=True)
results = model.fit(reml=True, n_boot=10)
expected = {
    name: getattr(results, name).to_numpy().tolist() for name in ("params", "bse", "cov_re", "gamma", "random_effects")
}
expected |= {"u": results.u, "llf": results.llf, "predict": results.predict(castle[100:105]).to_numpy().tolist()}
results.save(Path(__file__).with_name("version_1.meenvelope"))
Path(__file__).with_name("version_1.json").write_text(json.dumps(expected) + "\n")
