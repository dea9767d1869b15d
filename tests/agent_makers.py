"""Small agents and quick runs for the tests of `agents`."""

import io
import json
import zipfile

import numpy as np

import agents
import busgym
from agents.agent import Agent, Description
from agents.network import Architecture, Layer, Network, Normalisation
from busgym.control.batch import Batch
from busgym.control.options import EnvOptions

TINY = ["rush_s=900", "warmup_s=300"]
"""Overrides that leave the uniform corridor 15 decisions a day."""


def observation_names(scenario="uniform", **options):
    return Batch(busgym.load_scenario(scenario), EnvOptions(**options), 1).observation_names


def random_network(entries, widths=(13, 7), seed=0, activation="tanh", levers=1):
    rng = np.random.default_rng(seed)

    def draw(*shape):
        return (rng.standard_normal(shape) / np.sqrt(shape[-1])).astype(np.float32)

    sizes = (entries, *widths, levers)
    layers = tuple(
        Layer(draw(sizes[i + 1], sizes[i]), draw(sizes[i + 1]) / 4) for i in range(len(sizes) - 1)
    )
    architecture = Architecture(
        layers=len(layers), activation=activation, output="clip", has_skip=True
    )
    normalisation = Normalisation(draw(entries), 0.5 + draw(entries), np.array(5.0))
    return Network(architecture, normalisation, layers, draw(levers, entries) / 4)


def random_agent(scenario="uniform", **options):
    names = observation_names(scenario, **options)
    network = random_network(len(names), levers=len(EnvOptions(**options).levers))
    description = Description(
        env_id="busgym/Corridor-v0",
        scenario=scenario,
        env_options=EnvOptions(**options),
        observation_names=names,
        architecture=network.architecture,
        algorithm="es",
        seeds={"run": 0},
        command=None,
        steps=0,
        cpu_s=None,
        busgym_version=busgym.__version__,
    )
    return Agent(network, description)


def quick_train(out, scenario="uniform", **settings):
    quick = {"algo": "es", "steps": 4000, "evaluations": 2, "eval_episodes": 2, "overrides": TINY}
    return agents.train(scenario, out, **quick | settings)


def unpack(path):
    """An archive's JSON and arrays, read with no help from `agents`."""
    with np.load(path, allow_pickle=False) as archive:
        members = dict(archive)
    (name,) = (name for name in members if name.endswith(".json"))
    return json.loads(members.pop(name)), members


def pack(path, document, arrays, kind="agent"):
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr(f"{kind}.json", json.dumps(document))
        for name, array in arrays.items():
            data = io.BytesIO()
            np.save(data, array)
            archive.writestr(f"{name}.npy", data.getvalue())
    return path


def same_weights(first, second):
    ours, theirs = first.network.to_arrays(), second.network.to_arrays()
    return ours.keys() == theirs.keys() and all(
        np.array_equal(ours[name], theirs[name]) for name in ours
    )
