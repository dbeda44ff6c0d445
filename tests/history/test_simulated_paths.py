import io
import pickle

import numpy as np
import pandas as pd
import pytest

from torchlattice import InputError
from torchlattice.history.simulated_paths import read_paths

PATHS = np.random.default_rng(0).normal(size=(14, 12, 2)).round(4)
PATHS[:, 0] = [0.5, 1.5]
ONE = PATHS[:, :, :1]
NAMES = ["oil", "gas"]
LONG = pd.DataFrame(
    PATHS.reshape(-1, 2), pd.MultiIndex.from_product(map(range, (14, 12)), names=["path", "step"]), NAMES
)
WIDE = pd.DataFrame(ONE[:, :, 0])
MONTHS = pd.date_range("2020-01-31", periods=12, freq="ME")
TABLES = {
    "long": (LONG.to_csv(), PATHS, NAMES),
    "long, latest first": (LONG.sort_index(ascending=[True, False]).to_csv(sep=";", decimal=","), PATHS, NAMES),
    "long, by date": (
        LONG.rename(dict(enumerate(MONTHS)), level=1).rename_axis(["Scenario", "Date"]).to_csv(),
        PATHS,
        NAMES,
    ),
    "long, rows numbered": (LONG.reset_index().to_csv(), PATHS, NAMES),
    "a row per value": (LONG.rename_axis(columns="variable").stack().rename("value").to_csv(), PATHS, NAMES),
    "long, with units": (LONG.to_csv().replace("\n", "\nno.,month,USD/bbl,EUR/MWh\n", 1), PATHS, NAMES),
    "long, with dashes for units": (LONG.to_csv().replace("\n", "\n-,-,USD,EUR\n", 1), PATHS, NAMES),
    "long, with titles": ("Scenarios for 2025, base case\nSeed,42\n\n" + LONG.to_csv(), PATHS, NAMES),
    "long, with remarks": (LONG.to_csv() + "\nSimulated on 3 May, 2024\n1) Provisional\nEND", PATHS, NAMES),
    "long, with a column of remarks": (LONG.assign(Remarks="checked").to_csv(), PATHS, NAMES),
    "long, glued together": (LONG[:60].to_csv() + LONG[60:].to_csv(), PATHS, NAMES),
    "wide, with all of these": (
        "Gas\nPaths,14\n"
        + WIDE.add_prefix("t").rename_axis("path").to_csv().replace("\n", "\n" + ",EUR" * 12 + "\n", 1)
        + "Mean"
        + ",0.25" * 12
        + "\nSource: our model\n",
        ONE,
        None,
    ),
    "no header, but a title and a remark": (f"Gas prices\n{WIDE.to_csv(header=False, index=False)}# done\n", ONE, None),
    "no header": (WIDE.to_csv(header=False, index=False), ONE, None),
    "spaces": (WIDE.to_csv(sep=" ", header=False, index=False, float_format="%.18e"), ONE, None),
    "pandas' labels": (WIDE.to_csv(), ONE, None),
    "times as names": (WIDE.rename(columns=lambda step: round(step / 12, 4)).to_csv(index=False), ONE, None),
    "dates as names": (WIDE.set_axis(MONTHS, axis=1).rename_axis("path").to_csv(), ONE, None),
    "names out of order": (WIDE.add_prefix("t").sort_index(axis=1).to_csv(index=False), ONE, None),
    "a column per path": (WIDE.T.add_prefix("sim_").rename_axis("t").to_csv(), ONE, None),
    "a column per path, by its start": (WIDE.T.to_csv(header=False, index=False), ONE, None),
    "unnamed times down": (WIDE.T.rename(lambda step: round(step / 12, 4)).to_csv(header=False), ONE, None),
    "unnamed times down, paths numbered": (WIDE.T.rename(lambda step: step / 4).to_csv(), ONE, None),
    "a variable called T": (LONG.rename(columns={"gas": "T"}).to_csv(), PATHS, ["oil", "T"]),
    "steps, times and equal weights": (
        LONG.assign(time=LONG.index.get_level_values("step") / 12, probability=1 / 14).to_csv(),
        PATHS,
        NAMES,
    ),
    "variables across": (
        pd.DataFrame(PATHS.reshape(14, -1), columns=[f"{name}_{t}" for t in range(12) for name in NAMES]).to_csv(),
        PATHS,
        NAMES,
    ),
    "a row per path and variable": (LONG.rename_axis(columns="name").stack().unstack("step").to_csv(), PATHS, NAMES),
}


@pytest.mark.parametrize("kind", TABLES)
def test_tables(write, kind):
    content, paths, names = TABLES[kind]
    found, found_names = read_paths(write(content))
    np.testing.assert_array_equal(found, paths)
    assert found_names == names


def test_arrays(tmp_path):
    np.save(tmp_path / "one.npy", ONE[:, :, 0].astype(np.float32))
    paths, names = read_paths(tmp_path / "one.npy")
    assert (paths.dtype, names) == (np.float64, None)
    np.testing.assert_allclose(paths, ONE, rtol=1e-6)
    np.savez_compressed(tmp_path / "two.npz", prices=PATHS, times=np.arange(12), names=NAMES)
    with pytest.raises(InputError, match=r"'prices', 'times'.*data\.sheet"):
        read_paths(tmp_path / "two.npz")
    paths, names = read_paths(tmp_path / "two.npz", ["GAS"], sheet="prices")
    np.testing.assert_array_equal(paths, PATHS[:, :, 1:])


def npy(array):
    np.save(content := io.BytesIO(), array)
    return content.getvalue()


def header_only(shape):
    np.lib.format.write_array_header_1_0(
        content := io.BytesIO(), {"descr": "<f8", "fortran_order": False, "shape": shape}
    )
    return content.getvalue()


REFUSED = {
    "never unpickled": npy(np.array([{}], dtype=object)),
    "pickle": pickle.dumps(PATHS),
    "limit of 200,000,000 values": header_only((10**6, 10**6)),
    "damaged": npy(PATHS)[:-8],
    r"shape \(12,\)": npy(PATHS[0, :, 0]),
    "Path 1 has no finite value at step 2": npy(np.array([[1, 2, 3], [1, 2, np.nan]])),
    "no row for path 3, step 4": LONG.drop((3, 4)).to_csv(),
    "no row for path 13, step 11": LONG[:-1].to_csv(),
    "two rows for path 0, step 1": pd.concat([LONG, LONG[1:2]]).to_csv(),
    "seem to number paths and steps": LONG.to_csv(header=False),
    "seems to weight the paths": WIDE.assign(weight=range(14)).to_csv(),
    "not numbered steps or paths": LONG.to_csv(index=False),
    "Path 0 has no finite value at step 1": "1,,3\n1,5,4\n1,2,7\n",
    "'oops' on line 169": LONG[:-1].to_csv() + "13,11,oops,1.5\n",
    "'oops' on line 2": LONG.to_csv().replace("0,0,0.5,1.5", "0,0,oops,oops", 1),
    "Path 14 has no finite value": WIDE.rename("path_{}".format).to_csv() + "path_14\n",
    "'error' on line 15": WIDE.to_csv(header=False, index=False) + ",".join(["error"] * 12) + "\n",
    "no values on line 2": WIDE.add_prefix("t").to_csv(index=False).replace("\n", "\n" + "NaN," * 11 + "NaN\n", 1),
    "cut short": WIDE.to_csv(header=False, index=False)[:-30],
    "'q' on line 1": "1.5,2.5,q,3.5\n1.5,5.5,4.5,2.5\n1.5,2.5,7.5,1.5\n",
}


@pytest.mark.parametrize("message", REFUSED)
def test_refusals(write, message):
    with pytest.raises(InputError, match=message):
        read_paths(write(REFUSED[message]))
