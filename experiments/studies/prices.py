"""Do default lattices give the published prices of Bermudan puts and max-calls?"""

import sys
import time
from typing import Any

import torchlattice as tl
from experiments.helpers import harness
from experiments.helpers.published import MAX_CALLS, PUTS, Option
from torchlattice.cli.console import say
from torchlattice.lattice.lattice import Lattice
from torchlattice.lattice.moments import moments

FORMATS = {
    "price": ".4f",
    "price_error": "+.2%",
    "earned": ".3f",
    "standard_error": ".3f",
    "european_error": "+.1%",
    "forward_error": ".0e",
    "variance_ratio": ".3f",
    "phantom_profit": ".2g",
    "seconds": ".1f",
}


def measure(option: Option, lattice: Lattice) -> dict[str, float]:
    """The lattice against the published price and the process's closed forms, at its worst asset."""
    price, findings = option.price(lattice), tl.check(lattice, forwards=option.process().forwards)
    ratios = moments(lattice)[1][-1].diagonal() / option.variance()
    return {
        "price": price,
        "price_error": price / option.published - 1,
        "forward_error": findings.forward_error.max().item(),
        "variance_ratio": ratios[(ratios - 1).abs().argmax()].item(),
        "phantom_profit": findings.phantom_profit.sum().item(),
    }


def on_fresh_paths(option: Option, lattice: Lattice, config: Any) -> dict[str, float]:
    """What the policy earns, and the error of the same payoff taken at the last date alone: errors may cancel."""
    trial = option.valued(lattice).evaluate(option.process(), config.paths, config.seed)
    payoffs = {"european": lambda values, t: option.payoff(values, t).relu() * (t == option.steps)}
    model = tl.check(lattice, option.process(), payoffs=payoffs, paths=config.paths, seed=config.seed).model
    assert model is not None
    european = model.payoff_error["european"][-1].item()
    return {"earned": trial.earned, "standard_error": trial.error, "european_error": european}


def experiment(config: Any, output: harness.Output) -> None:
    cases = [(put, config.put_nodes) for put in PUTS[: config.puts]]
    cases += [(call, config.max_call_nodes) for call in MAX_CALLS[: config.max_calls]]
    if not cases:
        raise tl.InputError("There is nothing to price. Set puts or max_calls above 0.")
    rows = []
    for option, nodes in cases:
        say(f"Building for {option.name}")
        began = time.perf_counter()
        lattice = tl.build(option.process(), option.steps, nodes, samples=config.samples, seed=config.seed)
        seconds = time.perf_counter() - began
        head = {"option": option.name, "nodes": nodes, "published": option.published}
        rows.append(head | measure(option, lattice) | on_fresh_paths(option, lattice, config) | {"seconds": seconds})
    table = output.table("prices", rows, FORMATS | {"published": ".3f"})
    figure, axes = harness.subplots(figsize=(6.5, 1.4 + 0.25 * len(table)))
    axes.barh(table["option"], 100 * table["price_error"])
    axes.axvline(0, color="black", linewidth=0.8)
    axes.set(xlabel="error against the published price, %")
    axes.invert_yaxis()
    output.figure("prices", figure)


if __name__ == "__main__":
    sys.exit(harness.run(experiment, "prices"))
