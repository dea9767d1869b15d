import copy
import random
import zipfile

import numpy as np
import pytest
from agent_makers import pack, random_agent, same_weights, unpack

import busgym
from agents import load_agent

ODD_VALUES = [
    None,
    True,
    -1,
    0,
    2,
    10**30,
    0.5,
    float("nan"),
    "",
    "x",
    "岗顶",
    [],
    [1],
    {},
    {"a": 1},
]


@pytest.fixture
def saved(tmp_path):
    random_agent().save(tmp_path / "agent.npz")
    return tmp_path / "agent.npz"


def outcome(path):
    """Any file must give a result, or a refusal that says which agent it is about."""
    try:
        results = busgym.evaluate("uniform", f"agent:{path}", 1, overrides={"rush_s": 300})
    except ValueError as error:
        assert path.name in str(error)
        return "refused"
    assert np.isfinite(results.days(0)).all()
    return "ran"


def test_an_agent_survives_saving_and_loads_from_its_folder(saved):
    original, loaded = random_agent(), load_agent(saved.parent)
    assert loaded.description == original.description
    assert same_weights(loaded, original)


def test_saving_overwrites_nothing_unasked(saved):
    with pytest.raises(ValueError, match="already exists"):
        random_agent().save(saved)


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"format": 4}, "format 4 is newer"),
        ({"format": None}, "format: missing"),
        ({"env_id": "busgym/Corridor-v7"}, "Corridor-v7, which this release does not have"),
        ({"env_options": {"action": "discrete"}}, "gives continuous actions"),
        ({"env_options": {"action": "slots"}}, "env_options.action: .*did you mean 'slot'"),
        ({"observation_names": ["lateness"]}, r"weights_0 has shape .*, not \(any, 1\)"),
        ({"stepz": 1}, "did you mean 'steps'"),
    ],
)
def test_a_wrong_description_is_refused_with_the_reason(saved, change, reason):
    document, arrays = unpack(saved)
    with pytest.raises(ValueError, match=f"agent.npz: .*{reason}"):
        load_agent(pack(saved, document | change, arrays))


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"biases_2": np.array([np.nan])}, "biases_2.npy: holds NaN"),
        ({"biases_2": np.array([1e300])}, "biases_2 .* beyond"),
        ({"biases_2": np.zeros(2)}, r"biases_2 has shape \(2,\)"),
        ({"mean": np.array(["a"])}, "not numbers"),
        ({"weights_3": np.ones((1, 1))}, "weights_3 has no place"),
    ],
)
def test_a_wrong_array_is_refused_with_the_reason(saved, change, reason):
    document, arrays = unpack(saved)
    with pytest.raises(ValueError, match=reason):
        load_agent(pack(saved, document, arrays | change))


def test_reordered_observation_entries_are_refused(saved):
    document, arrays = unpack(saved)
    document["observation_names"].reverse()
    with pytest.raises(ValueError, match="made for another observation"):
        busgym.evaluate("uniform", f"agent:{pack(saved, document, arrays)}", 1)


def test_a_pickle_inside_an_agent_is_never_run(saved):
    marker = saved.with_name("ran")

    class Payload:
        def __reduce__(self):
            return marker.touch, ()

    document, arrays = unpack(saved)
    with pytest.raises(ValueError, match=r"mean\.npy: is no array of numbers"):
        load_agent(pack(saved, document, arrays | {"mean": np.array([Payload()])}))
    assert not marker.exists()


def test_a_stable_baselines_save_is_refused_with_the_way_to_convert_it(tmp_path):
    with zipfile.ZipFile(tmp_path / "ppo.zip", "w") as archive:
        archive.writestr("policy.pth", b"")
    with pytest.raises(ValueError, match="export_model"):
        load_agent(tmp_path / "ppo.zip")


@pytest.mark.parametrize(
    ("text", "reason"),
    [("dealy", "did you mean 'delay'"), ("", "agent:NAME with along"), ("a/b", "no such file")],
)
def test_an_unknown_agent_is_refused(text, reason):
    with pytest.raises(ValueError, match=reason):
        busgym.make_policy(f"agent:{text}")


def test_damaged_bytes_never_load_as_another_agent(saved):
    rng, data, original = random.Random(0), saved.read_bytes(), load_agent(saved)
    refused = 0
    for trial in range(400):
        damaged = bytearray(data)
        if trial % 4 == 0:
            del damaged[rng.randrange(len(data)) :]
        else:  # the zip's directory lies at its end
            first = 0 if trial % 2 else len(data) - 700
            damaged[rng.randrange(first, len(data))] ^= 1 << rng.randrange(8)
        saved.write_bytes(damaged)
        try:
            loaded = load_agent(saved)
        except ValueError as error:
            assert str(error).startswith(str(saved))
            refused += 1
        else:
            assert same_weights(loaded, original) and loaded.description == original.description
    assert refused > 200


def test_mutated_descriptions_give_a_result_or_a_refusal(saved):
    rng, (document, arrays), outcomes = random.Random(1), unpack(saved), set()
    for _ in range(200):
        mutant = copy.deepcopy(document)
        table = rng.choice([mutant, mutant["env_options"], mutant["architecture"]])
        key = rng.choice(sorted(table))
        if rng.random() < 0.2:
            del table[key]
        else:
            table[key] = rng.choice(ODD_VALUES)
        outcomes.add(outcome(pack(saved, mutant, arrays)))
    assert outcomes == {"ran", "refused"}


def test_mutated_arrays_give_a_result_or_a_refusal(saved):
    changes = [
        lambda array: array.T,
        lambda array: array[None],
        lambda array: array.ravel()[:0],
        lambda array: array.ravel()[:-1],
        lambda array: -array,
        lambda array: array * 1e11,
        lambda array: array + np.inf,
        lambda array: array.astype(">f8"),
        lambda array: array.astype(np.float16),
        lambda array: np.abs(array).astype(np.uint8),
        lambda array: array.astype(complex),
    ]
    (document, arrays), outcomes = unpack(saved), set()
    for name, array in arrays.items():
        others = {other: arrays[other] for other in arrays if other != name}
        assert outcome(pack(saved, document, others)) == "refused"
        for change in changes:
            outcomes.add(outcome(pack(saved, document, others | {name: change(array)})))
    assert outcomes == {"ran", "refused"}
