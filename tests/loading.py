"""Saving models, and running them in a process that has only imported zak_sionna."""

import pickle

from tests.helpers import run_python

LOAD = """
import pickle, sys
import zak_sionna
import keras
from sionna.phy import config

results = []
for path, inputs in pickle.load(open(sys.argv[1], "rb")):
    model = keras.saving.load_model(path, safe_mode=True)
    config.seed = 1
    results.append(keras.tree.map_structure(lambda x: x.numpy(), model(*inputs)))
pickle.dump(results, open(sys.argv[1], "wb"))
"""


def outputs_in_a_fresh_process(models_and_inputs, folder):
    jobs = [(folder / f"{i}.keras", inputs) for i, (_, inputs) in enumerate(models_and_inputs)]
    for (model, _), (path, _) in zip(models_and_inputs, jobs, strict=True):
        model.save(path)
    (folder / "jobs").write_bytes(pickle.dumps(jobs))
    result = run_python("-c", LOAD, folder / "jobs")
    assert result.returncode == 0, result.stderr
    return pickle.loads((folder / "jobs").read_bytes())
